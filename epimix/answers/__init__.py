"""What can be learnt from a fit: sources, attack rates, checks, comparisons and scenarios."""
