"""NumPy arrays, for the linear algebra that runs on the host."""

from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import NDArray

if TYPE_CHECKING:
    from torch import Tensor

Array: TypeAlias = NDArray[Any]


def on_host(tensor: "Tensor") -> Array:
    return tensor.detach().cpu().double().numpy()
