"""Running neurons of any kind: from a step and its constants to the op's arguments, and the choice of op or loop."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels import surrogate_codes
from convexsnn.kernels.cells.leaky import ADAPTATION_ROWS, ROW_NAMES, Leaky, variables_for
from convexsnn.kernels.cells.program import Names
from convexsnn.kernels.cells.tracing import Step
from convexsnn.kernels.cells.types import CellProblem, CellResult
from convexsnn.ops import define, population, programs, shapes
from convexsnn.surrogates import SpikeFunction

_ANY_ROW = (2,)  # the built-in step is the same for any number of neurons
_NOT_LEARNED = ("adaptation_range", "reset_voltage")


class Input(NamedTuple):
    """As ``CellProblem`` begins."""

    x: Tensor
    input_weight: Tensor | None = None
    recurrent_weight: Tensor | None = None


class Constants(NamedTuple):
    rows: Tensor  # (constants, N), in the dtype of the run
    slots: tuple[tuple[Any, ...], ...]  # each a ``tracing.Slot``, as a plain tuple


class Neuron(NamedTuple):
    variables: tuple[str, ...]
    constants: Constants
    shape: tuple[int, ...]  # of the items on which the step is traced
    step: Step  # for the loop, on tensors of shape (batch, N)
    declare: programs.Declare  # the rest are ``program_of``'s arguments
    options: tuple[Any, ...]
    whose: str


class Settings(NamedTuple):
    backend: str
    checkpoint_every: int | None = None


def stacked(rows: Sequence[Tensor], neurons: int, x: Tensor) -> Tensor:
    """Each is a row or a matrix."""
    if not rows:
        return x.new_empty(0, neurons)
    join = torch.stack if max([row.dim() for row in rows]) == 1 else torch.vstack  # the first is quicker
    return _checks.cast(join(list(rows)), x.dtype)


def hides_requires_grad(constants: Sequence[Tensor]) -> bool:
    """Tensors that stand in for others, as under ``vmap`` or in a traced graph, may need a gradient and not say so."""
    return torch.compiler.is_compiling() or (torch.is_grad_enabled() and not define.hold_their_values(constants))


def run(
    given: Input, neuron: Neuron, state: Tensor | None, recorded: tuple[int, ...], settings: Settings
) -> CellResult:
    """``given.x`` is ``(time, batch, *)`` in the dtype of the run, and has at least one step."""
    (x, incoming, recurrent), (rows, slots) = given, neuron.constants
    problem = CellProblem(x, _checks.cast(incoming, x.dtype), _checks.cast(recurrent, x.dtype), rows, state)
    # A compiler would unroll the loop, so it gets even the reference as one op.
    if (settings.backend != "reference" or torch.compiler.is_compiling()) and not population.to_onnx():
        signature = neuron.variables, recorded, slots, neuron.shape, x.dtype
        program = programs.program_of(neuron.declare, neuron.options, signature, neuron.whose, settings.backend)
        if program is not None:
            return population.fused(problem, program, *settings)
    names = Names(tuple(name for name, *_, odd_shape in slots if odd_shape is None), neuron.variables)
    named = dict(zip(names.constants, rows.unbind(), strict=True))

    def step(current: Tensor, state: Sequence[Tensor]) -> Sequence[Tensor]:
        return neuron.step(current, state, named)

    return population.looped(problem, step, names, recorded, settings.checkpoint_every)


def _leaky_step(reset: str, detached: bool, averaged: bool, *surrogate: Any) -> Step:
    """The surrogate is a function, or the numbers of a ``SurrogateCode``."""
    function = surrogate[0] if len(surrogate) == 1 else surrogate_codes.SurrogateCode(*surrogate).decode()
    return partial(Leaky(reset, detached, averaged).step, function)


def _leaky_constants(stored: Mapping[str, Tensor], shape: tuple[int, ...], x: Tensor, source: str) -> Constants:
    N, unknown = math.prod(shape), hides_requires_grad(list(stored.values()))
    rows, slots = [], []
    for name, value in stored.items():
        if name == "adaptation_range":
            row = shapes.exactly(name, value, (ADAPTATION_ROWS, 2), x, "raw_adaptation").reshape(-1, 1).expand(-1, N)
        elif name == "raw_adaptation":
            row = shapes.rows_of_neurons(name, value, ADAPTATION_ROWS, shape, x, source)
        else:
            row = shapes.spread(name, value, shape, x, source)
            row = row if len(shape) == 1 else row.reshape(N)
        learned = unknown or value.requires_grad
        if learned and name in _NOT_LEARNED:
            row, learned = row.detach(), False
        rows.append(row)
        for label in ROW_NAMES.get(name, (name,)):
            slots.append((label, learned, None, None))
    return Constants(stacked(rows, N, x), tuple(slots))


def leaky(
    options: Leaky, surrogate: SpikeFunction, stored: Mapping[str, Tensor], shape: tuple[int, ...], given: Input
) -> Neuron:
    """The built-in neuron, whose constants broadcast onto items of that ``shape``."""
    source = "x" if given.input_weight is None else "input_weight"
    constants = _leaky_constants(stored, shape, given.x, source)
    step, plain = partial(options.step, surrogate), (*options, *(surrogate_codes.encode(surrogate) or (surrogate,)))
    return Neuron(variables_for(stored), constants, _ANY_ROW, step, _leaky_step, plain, "the step with this surrogate")
