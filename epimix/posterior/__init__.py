"""Posterior draws: stored, read back, diagnosed and summarised."""
