"""PyMC models: priors, and the likelihoods as PyTensor graphs."""
