"""The gradient of ``steps``, by autograd."""

import torch

from convexsnn.kernels.buffers import contiguous_copy
from convexsnn.kernels.reference.steps import steps
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.kernels.types import Cotangent, Record, StepsGradients, StepsProblem


def steps_backward(problem: StepsProblem, record: Record, surrogate: SurrogateCode, grad: Cotangent) -> StepsGradients:
    def forward(parts: StepsGradients) -> Cotangent:
        traced = StepsProblem.of(parts, problem.state.noise_key, problem.dyn, problem.start)
        return steps(traced, record, surrogate.decode()).differentiable()

    _, pull_back = torch.func.vjp(forward, problem.differentiable())  # type: ignore[misc]
    (gradients,) = pull_back(grad)
    return StepsGradients(*map(contiguous_copy, gradients))
