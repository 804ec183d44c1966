"""The gradient of ``steps``, by autograd."""

from typing import Any

import torch
from torch import Tensor

from convexsnn.kernels.buffers import contiguous_copy
from convexsnn.kernels.convex.reference.steps import run, steps
from convexsnn.kernels.convex.steps_types import (
    Cotangent,
    Record,
    StepsGradients,
    StepsProblem,
    Tape,
    differentiable_parts,
)
from convexsnn.kernels.status import overflow_status
from convexsnn.kernels.surrogate_codes import SurrogateCode


def _with_parts(problem: StepsProblem, parts: dict[str, Any]) -> StepsProblem:
    weights, first, conditions = (
        group._replace(**{name: parts[name] for name in group._fields if name in parts})
        for group in (problem.layer.weights, problem.first, problem.conditions)
    )
    layer = problem.layer._replace(weights=weights)  # type: ignore[arg-type]
    return StepsProblem(parts["x"], layer, first, problem.clock, conditions)  # type: ignore[arg-type]


def steps_backward(problem: StepsProblem, surrogate: SurrogateCode, grad: Cotangent) -> tuple[StepsGradients, Tensor]:
    seeds = {name: value for name, value in grad._asdict().items() if value is not None}
    record = Record(**{name: name in seeds for name in Record._fields})
    rerun, _ = steps(problem, Record(spikes=True, margin=True))

    def forward(parts: dict[str, Tensor]) -> dict[str, Tensor]:
        result, _ = run(_with_parts(problem, parts), record, surrogate.decode(), Tape(rerun.spikes, rerun.margin))
        return {name: getattr(result, name) for name in seeds}

    given = {name: value for name, value in differentiable_parts(problem).items() if value is not None}
    _, pull_back = torch.func.vjp(forward, given)  # type: ignore[misc]
    (found,) = pull_back(seeds)
    parts = (
        contiguous_copy(found[name]) if name in found else problem.x.new_empty(0) for name in StepsGradients._fields
    )
    gradients = StepsGradients(*parts)
    return gradients, overflow_status(grad, gradients)
