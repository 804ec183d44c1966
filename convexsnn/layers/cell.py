"""The declaration of a neuron."""

import numbers
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from convexsnn import _spikes
from convexsnn.layers import _constants
from convexsnn.layers.records import CellRun, CellState
from convexsnn.surrogates import ArcTan, SpikeFunction


class Cell(nn.Module):
    """A neuron: its state, its constants, and one step of its equations. A ``Population`` makes a layer of it.

    A subclass names its state in ``__init__``, and defines ``step``. Its parameters and buffers are its constants. Each
    holds one value for all neurons, or one for each.

    Args:
        surrogate: the gradient that ``spike`` has, by default ``ArcTan()``.
        resting: the state's variables, in the order in which ``step`` takes them, and their values at rest.

    Attributes:
        typical_current: the size of a current that makes it fire. A ``Population`` scales its first weights by that.
    """

    typical_current: float = 1.0

    def __init__(self, *, surrogate: SpikeFunction | None = None, **resting: float) -> None:
        super().__init__()
        for name, value in resting.items():
            if name.startswith("_") or hasattr(CellState, name) or hasattr(CellRun, name):
                raise ValueError(f"A variable cannot be called {name}, since the state or a run has that name already")
            if not isinstance(value, numbers.Real) or value - value != 0:
                raise ValueError(f"{name} must be a finite number, got {value!r}: for any other, define resting_state")
        self.surrogate = ArcTan() if surrogate is None else surrogate
        _spikes.check(self.surrogate)
        self._resting = {name: float(value) for name, value in resting.items()}

    def step(self, current: Tensor, *state: Tensor) -> Any:
        """The output, followed by the new state. Each neuron's must depend only on its own current and state."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, current, {', '.join(self._resting)})")

    def forward(self, current: Tensor, *state: Tensor) -> Any:
        """``step``."""
        return self.step(current, *state)

    def spike(self, margin: Tensor) -> Tensor:
        """1 where ``margin`` is above 0 and else 0, with the surrogate's gradient."""
        return _spikes.spike(margin, self.surrogate)

    def resting_state(self) -> Mapping[str, float | Tensor]:
        """Where a run begins that is given no state. Override it if that depends on the constants."""
        return dict(self._resting)

    def extra_repr(self) -> str:
        state = ", ".join(f"{name}={value:g}" for name, value in self._resting.items())
        tensors = [*self.named_parameters(recurse=False), *self.named_buffers(recurse=False)]
        constants = [_constants.summary(name, value, value) for name, value in tensors]
        plain = [f"{name}={value:g}" for name, value in vars(self).items() if type(value) in (int, float)]
        return ", ".join([f"state=({state})", *constants, *plain, *_constants.surrogate_shown(self.surrogate)])
