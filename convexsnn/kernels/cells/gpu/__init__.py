"""The time loops in Triton, and the source of a step, which they take in."""
