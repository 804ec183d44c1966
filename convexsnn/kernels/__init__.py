"""Tensors in, tensors out. Private: ``reference`` defines what ``cpu`` and ``gpu`` must compute."""

from convexsnn.kernels import openmp  # noqa: F401 (it makes forks safe from here on)
