"""The event-by-event simulator. It does not use PyMC."""
