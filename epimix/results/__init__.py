"""What can be learnt from a fit: summaries, checks, attribution, comparisons, scenarios and the report."""
