"""From a PyMC model to posterior draws."""
