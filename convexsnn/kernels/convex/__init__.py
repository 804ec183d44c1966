"""The paper's network: its types, and each kernel in plain torch, Numba and Triton, in modules of the same names."""
