"""A layer of neurons of a user's own kind."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn.kernels.cells.tracing import Step, WrongStep
from convexsnn.layers import _states
from convexsnn.layers._discrete import RECURRENT_GAIN, DiscreteLayer
from convexsnn.layers.cell import Cell
from convexsnn.layers.records import CellRun, CellState
from convexsnn.ops import neurons as op
from convexsnn.ops import reads, shapes

_OUTPUT = "spikes"  # in the state, after the cell's own variables
_BIAS = "the layer's bias"  # among the constants. No attribute of a cell has such a name.


class Population(DiscreteLayer):
    """A layer of a ``Cell``'s neurons, whose steps are fused over time, forward and backward.

    Without sizes it is called as ``Neurons`` is: each entry of the input is the current into one neuron. With them it
    is called as ``LIF`` is, and the current is ``W x_t + W_r s_{t-1} + b``, where s is the cell's output.

    Args:
        cell: the neuron. Its constants broadcast against one item.
        in_features: K, or None for no W.
        out_features: N, the number of neurons.
        recurrent: whether there is a W_r.
        bias: whether there is a b. It starts at 0.
        checkpoint_every: keep the state only every so many steps, and compute the rest again on the way back.
        backend: "auto", "numba", "triton", or "reference", which calls the cell's ``step`` in a plain loop.
        device: for the weights, and for the cell, which is moved there. Likewise ``dtype``.
    """

    input_weight: nn.Parameter | None
    recurrent_weight: nn.Parameter | None
    bias: nn.Parameter | None

    def __init__(
        self,
        cell: Cell,
        in_features: int | None = None,
        out_features: int | None = None,
        *,
        recurrent: bool = False,
        bias: bool = False,
        checkpoint_every: int | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(cell, Cell):
            raise ValueError(f"cell must be an instance of a Cell, such as cells.Izhikevich(); got {cell!r}")
        if in_features is not None:
            _checks.count("in_features", in_features)
        if in_features is not None or out_features is not None or recurrent or bias:
            _checks.count("out_features, for a layer with weights or a bias,", out_features)
        _checks.floating(dtype)
        super().__init__()
        self.backend, self.checkpoint_every = backend, checkpoint_every
        self._check_options()
        self.cell = cell.to(device=device, dtype=dtype)
        self.in_features, self.out_features = (
            None if size is None else int(size) for size in (in_features, out_features)
        )
        N, place = self.out_features, {"device": device, "dtype": dtype}
        self._add_weight("input_weight", in_features, (N, in_features), **place)
        self._add_weight("recurrent_weight", recurrent, (N, N), **place)
        self._add_weight("bias", bias, (N,), **place)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights with which an input of unit scale gives the cell's ``typical_current``."""
        for weight, gain in ((self.input_weight, 1), (self.recurrent_weight, RECURRENT_GAIN), (self.bias, 0)):
            if weight is not None:
                weight.normal_(0, gain * self.cell.typical_current / math.sqrt(weight.shape[-1]))

    @property
    def recurrent(self) -> bool:
        return self.recurrent_weight is not None

    def forward(self, x: Tensor, state: CellState | Mapping[str, Any] | None = None) -> tuple[Tensor, CellState]:
        """The output for x ``(time, batch, *)``, and the state to go on from.

        Args:
            state: that of an earlier call, or values for some of the variables by name. The others begin at rest.
        """
        run = self._simulate(x, state, ())
        return run.spikes, run.state

    def simulate(
        self, x: Tensor, state: CellState | Mapping[str, Any] | None = None, record: Sequence[str] | None = None
    ) -> CellRun:
        """Run as a call does, and keep variables of the state as each step leaves them. They are differentiable.

        Args:
            record: their names, or None for all. The output is always kept.
        """
        _weights.refresh(self)
        return self._simulate(x, state, self._variables() if record is None else self._recordable(record))

    def extra_repr(self) -> str:
        weighted = ("in_features", "out_features", "recurrent") if self.out_features else ()
        return ", ".join([*(f"{name}={getattr(self, name)}" for name in weighted), *self._settings_shown()])

    def _variables(self) -> tuple[str, ...]:
        return tuple(self.cell._resting)

    def _simulate(self, x: Tensor, state: Any, record: tuple[str, ...]) -> CellRun:
        self._check_options()
        _weights.refresh(self.cell)
        names, constants = self._variables(), reads.tensors_of(self.cell)
        weight, recurrent, bias = self.input_weight, self.recurrent_weight, self.bias
        stored = [value for value in (weight, recurrent, bias, *constants.values()) if value is not None]
        batch, neurons = self._axes(x, stored)
        floating = [value.dtype for value in (x, *stored) if value.is_floating_point()]
        result = functools.reduce(_checks.promoted, floating or [torch.get_default_dtype()])
        with _checks.full_precision(x.device):
            x, shape = _checks.cast(x, _checks.working_dtype(x, *stored)), (*batch, *neurons)
            if bias is not None:
                constants[_BIAS] = shapes.spread("bias", bias, neurons, x, "x")
            neuron = _neuron(self.cell, constants, neurons, x)
            recorded = tuple(names.index(name) for name in record)
            steps = self._advance(op.Input(x, weight, recurrent), neuron, self._first(state, x, shape), recorded, shape)
        *variables, output = steps.last
        traces = dict.fromkeys(names) | dict(zip(record, steps.recorded, strict=True))
        last = CellState(output, dict(zip(names, variables, strict=True)))
        return CellRun(_checks.cast(steps.output, result), last, traces)

    def _axes(self, x: Tensor, stored: list[Tensor]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch's, and the neurons'."""
        if self.out_features is not None:
            device = stored[0].device if stored else getattr(x, "device", _checks.CPU)
            _checks.sequence_input("x", x, self.in_features or self.out_features, device)
            shapes.exactly("input_weight", self.input_weight, (self.out_features, x.shape[-1]), x, "x")
            return tuple(x.shape[1:-1]), (self.out_features,)
        if not isinstance(x, Tensor) or x.dim() < 2 or not math.prod(x.shape[2:]):
            found = tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__
            raise ValueError(
                f"x must be a tensor of shape (time, batch, *), with items that are not empty; got {found}"
            )
        _checks.real_input("x", x, x.shape[-1], stored[0].device if stored else x.device)
        return (x.shape[1],), tuple(x.shape[2:])

    def _first(self, state: Any, x: Tensor, shape: tuple[int, ...]) -> list[Tensor] | None:
        names = (*self._variables(), _OUTPUT)
        if isinstance(state, CellState):
            if tuple(state.variables) != names[:-1]:
                raise ValueError(f"state has the variables {tuple(state.variables)}, but the cell has {names[:-1]}")
            values = (*state.variables.values(), state.spikes)
            return [_states.fitted(name, value, x, shape, x.dtype) for name, value in zip(names, values, strict=True)]
        if state is not None and not isinstance(state, Mapping):
            raise ValueError(f"state must be the state of an earlier call, or a dict; got {type(state).__name__}")
        given = {_OUTPUT: 0.0, **self.cell.resting_state(), **(state or {})}
        for name in given:
            _checks.choice("each name in state", name, names)
        if all(isinstance(value, float) and value == 0 for value in given.values()):
            return None
        return [_filled(name, given.get(name), x, shape) for name in names]


def _filled(name: str, value: Any, x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if isinstance(value, (int, float)):
        return x.new_full((), value).expand(shape)
    return _states.fitted(name, shapes.spread(f"state.{name}", value, shape, x, "x"), x, shape, x.dtype)


def _checked_step(
    cell: Cell, current: Tensor, state: Sequence[Tensor], constants: Mapping[str, Tensor]
) -> list[Tensor]:
    """The cell's step, with its output put last. It gets copies, which it may change in place."""
    current = current + constants[_BIAS] if _BIAS in constants else current.clone()
    found = cell.step(current, *(value.clone() for value in state[:-1]))
    found = (found,) if isinstance(found, Tensor) else found
    names = ("the output", *cell._resting)
    if not isinstance(found, (tuple, list)) or len(found) != len(names):
        got = f"{len(found)} value(s)" if isinstance(found, (tuple, list)) else type(found).__name__
        raise WrongStep(f"{type(cell).__name__}.step must return {', '.join(names)}; got {got}")
    for name, value in zip(names, found, strict=True):
        if not isinstance(value, Tensor) or value.is_complex() or not _checks.broadcasts(value.shape, current.shape):
            got = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise WrongStep(
                f"{type(cell).__name__}.step must give {name} as a real tensor of the current's shape; got {got}"
            )
    output, *variables = (value.to(current.dtype).expand(current.shape) for value in found)
    return [*variables, output]


def _step_in_loop(
    cell: Cell, neurons: tuple[int, ...], current: Tensor, state: Sequence[Tensor], constants: Mapping[str, Tensor]
) -> list[Tensor]:
    """The loop has one axis of neurons. The cell reads its own constants."""
    shape = (current.shape[0], *neurons)
    after = _checked_step(cell, current.reshape(shape), [value.reshape(shape) for value in state], constants)
    return [value.reshape(current.shape) for value in after]


def _step_to_trace(cell: Cell) -> Step:
    """It runs on a copy of the cell, which holds the constants that it is given."""

    def step(current: Tensor, state: Sequence[Tensor], constants: Mapping[str, Tensor]) -> list[Tensor]:
        replaced = {id(value): constants[name] for name, value in reads.tensors_of(cell).items()}
        return _checked_step(copy.deepcopy(cell, replaced), current, state, constants)

    return step


@torch.no_grad()
def _check_odd_shapes(cell: Cell, odd: dict[str, tuple[int, ...]], neurons: tuple[int, ...], x: Tensor) -> None:
    """A constant with no value for each neuron may be meant so, as a matrix is. One step tells."""
    zeros = torch.zeros(1, *neurons, dtype=x.dtype, device=x.device)
    try:
        _checked_step(cell, zeros, [zeros] * (len(cell._resting) + 1), {})
    except (RuntimeError, WrongStep) as error:
        shown = "; ".join(f"{name}, of shape {shape}, does not" for name, shape in odd.items())
        raise ValueError(f"A cell's constants must broadcast onto the neurons' shape {neurons}: {shown}") from error


def _neuron(cell: Cell, constants: Mapping[str, Tensor], neurons: tuple[int, ...], x: Tensor) -> op.Neuron:
    N, unknown = math.prod(neurons), op.hides_requires_grad(list(constants.values()))
    onto = neurons if any(value.dim() for value in constants.values()) else ()  # numbers are spread all at once
    rows, slots = [], []
    for name, value in constants.items():
        fits = _checks.broadcasts(value.shape, neurons) and not value.is_complex()
        if fits:
            rows.append(_checks.cast(shapes.spread(name, value, onto, x, "x"), x.dtype).reshape(-1))
        kind = None if value.is_floating_point() else value.dtype
        slots.append((name, unknown or value.requires_grad, kind, None if fits else tuple(value.shape)))
    if len(rows) < len(slots) and not torch.compiler.is_compiling():
        _check_odd_shapes(cell, {name: shape for name, *_, shape in slots if shape is not None}, neurons, x)
    return op.Neuron(
        (*cell._resting, _OUTPUT),
        op.Constants(op.stacked(rows, N, x).expand(-1, N), tuple(slots)),
        neurons,
        functools.partial(_step_in_loop, cell, neurons),
        _step_to_trace,
        (cell,),
        f"{type(cell).__name__}.step",
    )
