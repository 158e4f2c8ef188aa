"""The log-densities. Each is written once, and runs on PyTensor tensors or NumPy arrays (see `backend`)."""
