"""Triton kernels: one program an item, with the whole time loop in one launch."""
