"""Priors, model building, samplers and maximum likelihood."""
