"""What the files of earlier regressors hold around their ``DaleSNN``."""

from torch import Tensor, nn

from convexsnn.layers.dale import DaleSNN


class Driven(nn.Module):
    """The layer has one input more, a drive that raises every output. It needs none, since it raises its own offset."""

    def __init__(self, layer: DaleSNN) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(nn.functional.pad(x, (0, 1)))
