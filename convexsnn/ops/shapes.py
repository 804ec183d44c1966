"""The door of the kernels, which index their arrays unchecked.

A user can replace any parameter or buffer of a layer, or pass another through ``functional_call``. Here each value
for a neuron or an output is broadcast, as the reference would broadcast it, and all else that does not fit is refused.
An op checks its own arguments too, since an exported program calls it without the layer.
"""

from typing import Any, TypeVar

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.cells.program import Names
from convexsnn.kernels.cells.types import CellProblem
from convexsnn.kernels.convex.piece_types import piece_columns
from convexsnn.kernels.convex.steps_types import StepsProblem
from convexsnn.kernels.convex.types import Weights

_MaybeTensor = TypeVar("_MaybeTensor", bound=Tensor | None)
Shape = tuple[int, ...]


def _misfit(name: str, value: Any, shape: Shape, like: Tensor, source: str) -> ValueError:
    if not isinstance(value, Tensor):
        return ValueError(f"{name} must be a tensor, got {type(value).__name__}")
    if value.device != like.device:
        return ValueError(f"{name} is on {value.device}, but {source} is on {like.device}")
    return ValueError(f"{name} must have shape {tuple(shape)} to match {source}, got {tuple(value.shape)}")


def exactly(name: str, value: _MaybeTensor, shape: Shape, like: Tensor, source: str) -> _MaybeTensor:
    """``value``, if it is None or has that shape and the device of ``like``. The shape comes from ``source``."""
    if value is None or (isinstance(value, Tensor) and value.shape == shape and value.device == like.device):
        return value
    raise _misfit(name, value, shape, like, source)


def spread(name: str, value: _MaybeTensor, shape: Shape, like: Tensor, source: str) -> _MaybeTensor:
    """As ``exactly``, but a value that broadcasts to the shape is expanded."""
    if value is None or (isinstance(value, Tensor) and value.shape == shape and value.device == like.device):
        return value
    if isinstance(value, Tensor) and value.device == like.device and _checks.broadcasts(value.shape, shape):
        return value.expand(shape)  # type: ignore[return-value]
    raise _misfit(name, value, shape, like, source)


def _matrix(name: str, value: Tensor, rows: str, columns: str) -> Shape:
    if not isinstance(value, Tensor) or value.dim() != 2:
        _checks.shape(name, value, rows, columns)
    if not value.numel():
        raise ValueError(f"{name} must not be empty, got shape {tuple(value.shape)}")
    return value.shape


def of_convex(weights: Weights) -> Weights:
    """N comes from ``forward_weight``, and M from ``raw_encoder``."""
    F, source = weights.forward_weight, "forward_weight"
    N, _ = _matrix(source, F, "num_neurons", "in_features")
    _, M = _matrix("raw_encoder", weights.raw_encoder, "num_neurons", "out_features")
    return Weights(
        F,
        exactly("raw_encoder", weights.raw_encoder, (N, M), F, source),
        spread("encoder_floor", weights.encoder_floor, (N,), F, source),
        spread("threshold", weights.threshold, (N,), F, source),
        spread("bias", weights.bias, (M,), F, "raw_encoder"),
        exactly("fixed_decoder", weights.fixed_decoder, (M, N), F, "raw_encoder"),
        exactly("silenced", weights.silenced, (N,), F, source),
    )


def _of_groups(weights: Weights) -> Weights:
    """F has no columns."""
    like = weights.raw_encoder
    return of_convex(weights._replace(forward_weight=like))._replace(forward_weight=like[:, :0])


def _check_conditions(problem: StepsProblem) -> None:
    x, conditions, (batch, N, M) = problem.x, problem.conditions, problem.sizes()
    source = "x and the weights"
    wanted = {
        "current": (conditions.current, problem.clock.length, x.dtype),
        "silenced": (conditions.silenced_when, problem.clock.length, torch.bool),
        "spike_cost": (conditions.own_cost, 1, x.dtype),
        "noise": (conditions.noise_scale, 1, x.dtype),
    }
    for name, (value, steps, dtype) in wanted.items():
        if value is None:
            continue
        fits = value.dim() == 3 and value.shape[2] == N and _checks.broadcasts(value.shape, (steps, batch, N))
        if not fits or value.device != x.device:
            raise _misfit(name, value, (steps, batch, N), x, source)
        if value.dtype != dtype:
            raise ValueError(f"{name} must be in {dtype}, got {value.dtype}")
    alike("The feedback", conditions.feedback, (M, M), x, source)
    if (pieces := conditions.pieces) is not None:
        if not (problem.is_fed_back() and pieces.dim() and pieces.numel()):
            raise ValueError("pieces must not be empty, and need a network with feedback")
        alike("pieces", pieces, (len(pieces), M, piece_columns(M, x.shape[-1])), x, source)
    if problem.is_fed_back() and problem.is_constant():
        raise ValueError("x must have an axis of time in a network with feedback")


def of_steps(problem: StepsProblem) -> StepsProblem:
    x, layer, first, clock, conditions = problem
    batch, grouped = x.shape[-2], layer.dyn.paired and problem.is_grouped()
    weights = _of_groups(layer.weights) if grouped else of_convex(layer.weights)
    (N, K), M = weights.forward_weight.shape, weights.bias.shape[0]
    K = N if grouped else K
    rows = (batch, K) if problem.is_constant() else (clock.length, batch, K)
    exactly("x", x, rows, weights.forward_weight, "forward_weight")
    wanted = (batch, M), (batch, N), (batch, clock.delay, N), (batch,), (batch, N)
    for name, value, shape in zip(first._fields, first, wanted, strict=True):
        if value is not None:
            exactly(f"state.{name}", value, shape, x, "x and the weights")
    problem = StepsProblem(x, layer._replace(weights=weights), first, clock, conditions)
    if any(value is not None for value in conditions.tensors()):
        _check_conditions(problem)
    return problem


def rows_of_neurons(name: str, value: Tensor, rows: int, shape: Shape, like: Tensor, source: str) -> Tensor:
    """``(rows, N)``, from so many rows that each broadcast onto ``shape``."""
    if not isinstance(value, Tensor) or value.shape[:1] != (rows,) or value.dim() > 1 + len(shape):
        raise _misfit(name, value, (rows, *shape), like, source)
    if value.dim() <= len(shape):
        value = value.reshape(rows, *[1] * (1 + len(shape) - value.dim()), *value.shape[1:])
    value = spread(name, value, (rows, *shape), like, source)
    return value if len(shape) == 1 else value.reshape(rows, -1)


def alike(name: str, value: Tensor | None, shape: Shape, like: Tensor, source: str) -> None:
    """As ``exactly``, and with the dtype of ``like``."""
    if value is not None and exactly(name, value, shape, like, source).dtype != like.dtype:
        raise ValueError(f"{name} is in {value.dtype}, but {source} is in {like.dtype}")


def of_cells(problem: CellProblem, names: Names) -> None:
    """N comes from ``input_weight``, or without one from x."""
    x, weight = problem.x, problem.input_weight
    if x.dim() != 3 or not x.shape[0] or not x.shape[2] or x.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"x must be (time, batch, features) in float32 or float64, got {tuple(x.shape)} in {x.dtype}")
    _, batch, K = x.shape
    N, source = K, "x"
    if weight is not None:
        (N, _), source = _matrix("input_weight", weight, "num_neurons", "in_features"), "input_weight"
    alike("input_weight", weight, (N, K), x, "x")
    alike("recurrent_weight", problem.recurrent_weight, (N, N), x, source)
    alike("constants", problem.constants, (len(names.constants), N), x, source)
    alike("state", problem.state, (len(names.variables), batch, N), x, source)
