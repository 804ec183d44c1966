"""The check that a linear program is bounded, as an op for callers outside one."""

import torch
from torch import Tensor

from convexsnn.ops import exact, transforms


@torch.library.custom_op("convexsnn::check_bounded", mutates_args=())
def bounded_zero(encoder: Tensor, bias: Tensor) -> Tensor:
    """Adding the zero that it returns keeps it in a compiled graph."""
    exact.check_bounded(encoder, bias)
    return bias.new_zeros(())


bounded_zero.register_fake(lambda encoder, bias: bias.new_empty(()))
transforms.register_vmap(bounded_zero)
