"""Each item's stages, from the first spike to the verdict, as Numba code on host arrays."""
