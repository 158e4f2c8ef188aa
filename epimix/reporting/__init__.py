"""The report, and the notebook widget."""
