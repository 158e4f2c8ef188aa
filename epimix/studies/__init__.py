"""Many outbreaks, simulated and fitted side by side."""
