"""Tensors in and tensors out, with no torch.library: three back ends, their types, and the choice between them."""
