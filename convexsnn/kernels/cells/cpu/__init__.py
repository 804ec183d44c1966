"""The time loops in Numba, and the vector code of a step, which they call."""
