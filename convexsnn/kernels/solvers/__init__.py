"""The networks of the other papers: their types, and each kernel in plain torch, Numba and Triton."""
