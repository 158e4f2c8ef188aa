"""Household outbreaks, the threshold R*, and what else follows from the parameters alone."""
