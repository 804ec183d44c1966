"""Numba kernels: vectorised over neurons, threaded over the batch."""
