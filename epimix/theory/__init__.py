"""Household outbreaks and the threshold R*."""
