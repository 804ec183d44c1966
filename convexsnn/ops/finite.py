"""A check for NaN and infinity as an op, since neither vmap nor a compiled graph allows one outside."""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.ops import transforms


@torch.library.custom_op("convexsnn::zero_if_finite", mutates_args=())
def zero_if_finite(value: Tensor, name: str) -> Tensor:
    _checks.finite(**{name: value})
    return value.new_zeros(())


zero_if_finite.register_fake(lambda value, name: value.new_empty(()))
transforms.register_vmap(zero_if_finite)


def checked(name: str, value: Tensor) -> Tensor:
    """``value``, with its derivatives. Adding the op's result keeps a compiler from dropping it."""
    return value + zero_if_finite(value.detach(), name)
