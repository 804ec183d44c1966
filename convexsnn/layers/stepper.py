"""A layer in a closed loop with anything that speaks NumPy."""

import copy
from typing import Any

import numpy as np
import torch

from convexsnn import _checks, _weights
from convexsnn._arrays import Array
from convexsnn.kernels import backends
from convexsnn.kernels.status import NOT_FINITE, SATURATED
from convexsnn.kernels.types import AnyState
from convexsnn.layers import _loops
from convexsnn.ops import diagnosis


def as_array(name: str, value: Any, kinds: str = "biuf") -> Array:
    try:
        array = value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in kinds:
        raise ValueError(f"{name} must {'be a bool mask' if kinds == 'b' else 'hold real numbers'}, got {array.dtype}")
    return array


class Stepper:
    """What ``layer.stepper()`` gives. Each call takes one step of ``dt``, as ``simulate`` would, with no gradient.

    It holds a copy of the layer as it was when the stepper was made. With the back end "auto" or "numba" it runs in the
    CPU's kernel, wherever the layer is. Any other back end that you name takes one call of ``simulate`` a step.
    """

    def __init__(self, layer: Any, state: AnyState | None, compiled: Any) -> None:
        with torch.no_grad():
            _weights.refresh(layer)
            self._layer = copy.deepcopy(layer).requires_grad_(False)
        self._layer._check_options()
        self._kind = _loops.Simulated
        if layer.backend in ("auto", "numba") and backends.resolve(layer.backend, _checks.CPU) == "numba":
            self._kind, self._layer = compiled, self._layer.cpu()
        self._loop: Any = None
        self._first = state
        self._shape: tuple[int, ...] | None = None  # of the last x
        self._usual: tuple[int, ...] | None = None  # the same, if another such x needs no more than the step itself
        self._failed = False
        if state is not None:
            if not isinstance(state, AnyState):
                raise ValueError(f"state must be the state of an earlier run, got {type(state).__name__}")
            self._first = copy.deepcopy(state.detach())
            self._loop = self._kind(self._layer, self._first, len(state.readout))

    def __call__(self, x: Any, *, current: Any = None, silenced: Any = None) -> Array:
        """The output after the input x: ``(K,) -> (M,)``, or ``(batch, K) -> (batch, M)``.

        Args:
            current: for this step, in volts a second. It broadcasts to ``(batch, N)``, as does the next.
            silenced: bool, the neurons that may not fire in this step.
        """
        if type(x) is np.ndarray and x.shape == self._usual and current is None and silenced is None:
            self._x[...] = x
        else:
            self._fill(x, current, silenced)
        if code := self._step():
            self._report(code)
        return self._y.copy()

    def __reduce__(self) -> Any:
        """A copy goes on from the same state, with the same noise."""
        return self._layer.stepper, (self.state,)

    @property
    def state(self) -> AnyState | None:
        """Where it has got to, for ``simulate`` or another stepper. Before any step, it is the one that was given."""
        return self._first if self._shape is None else self._loop.state()

    @property
    def spikes(self) -> Array:
        """The counts of the last step: ``(N,)``, or ``(batch, N)`` if x had a batch."""
        if self._shape is None:
            raise ValueError("The stepper has no spikes before its first step")
        return self._loop.spikes.reshape(*self._shape[:-1], self._layer.num_neurons).copy()

    def _fill(self, x: Any, current: Any, silenced: Any) -> None:
        if self._failed:
            raise ValueError("This stepper's last step failed halfway. Make a new one, from rest or an earlier state.")
        x = as_array("x", x)
        if x.shape != self._shape:
            self._take_shape(x.shape)
        self._usual = None
        for name, value, kinds in (("current", current, "biuf"), ("silenced", silenced, "b")):
            into = getattr(self._loop, name)
            values = 0 if value is None else as_array(name, value, kinds)
            try:
                into[...] = values
            except ValueError:
                raise ValueError(
                    f"{name} must broadcast to (batch, N) = {into.shape}, got {np.shape(values)}"
                ) from None
        self._x[...] = x
        self._usual = x.shape if current is None and silenced is None else None

    def _take_shape(self, shape: tuple[int, ...]) -> None:
        features = self._layer.in_features
        if len(shape) not in (1, 2) or shape[-1] != features:
            raise ValueError(f"x must have shape ({features}) or (batch, {features}), got {shape}")
        batch = shape[0] if len(shape) == 2 else 1
        if self._loop is None:
            self._loop = self._kind(self._layer, None, batch)
        loop = self._loop
        if batch != len(loop.x):
            raise ValueError(f"x must have the batch size {len(loop.x)} of the stepper's state, got shape {shape}")
        self._x, self._y = (loop.x, loop.readout) if len(shape) == 2 else (loop.x[0], loop.readout[0])
        self._shape, self._step = shape, loop.step

    def _report(self, code: int) -> None:
        if code == NOT_FINITE:
            _checks.finite(x=torch.from_numpy(self._x), current=torch.from_numpy(self._loop.current))
        elif code > SATURATED:
            self._failed, self._usual = True, None
        self._loop.explain(code)
        diagnosis.announce(code)
