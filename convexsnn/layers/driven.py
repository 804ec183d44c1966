"""A ``DaleSNN`` whose outputs may fall as low as they like."""

import math

import torch
from torch import Tensor, nn

from convexsnn.layers.dale import DaleSNN

_GROWTH = 4.0  # from one level of drive to the next; so coarse that the drive says next to nothing of the output
_MARGIN = 0.9  # the share of its offset that an output may use up


class Driven(nn.Module):
    """The layer's last input is a drive, which raises every output by as much, and which is taken off again.

    An offset that sufficed for any input would cost spikes on all. So an item gets a drive only if its output would
    fall below the offset, which linear algebra finds out.
    """

    def __init__(self, layer: DaleSNN) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        offset = self.layer.offset
        with torch.no_grad():
            depth = -self.layer.optimum(nn.functional.pad(x, (0, 1))).amin(-1, keepdim=True)
            level = ((depth / (_MARGIN * offset)).clamp(min=1).log2() / math.log2(_GROWTH)).ceil()
            drive = offset * (_GROWTH**level - 1)
        return self.layer(torch.cat([x, drive], dim=-1)) - drive
