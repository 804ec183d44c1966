"""The gradient of ``lif``, by autograd."""

import torch
from torch import Tensor

from convexsnn.kernels.buffers import contiguous_copy
from convexsnn.kernels.lif_types import CONSTANTS, LIFCotangent, LIFGradients, LIFOptions, LIFProblem, constant_rows
from convexsnn.kernels.reference.lif import run
from convexsnn.kernels.status import overflow_status
from convexsnn.kernels.surrogate_codes import SurrogateCode


def lif_backward(
    neurons: LIFProblem,
    options: LIFOptions,
    surrogate: SurrogateCode,
    tape: Tensor,
    grad: LIFCotangent,
    wants_x: bool,
) -> tuple[LIFGradients, Tensor]:
    seeds = {name: value for name, value in grad._asdict().items() if value is not None}

    def forward(parts: dict[str, Tensor]) -> dict[str, Tensor]:
        result = run(neurons._replace(**parts), options, surrogate.decode())
        return {name: getattr(result, name) for name in seeds}

    given = {name: value for name, value in neurons._asdict().items() if value is not None and (wants_x or name != "x")}
    _, pull_back = torch.func.vjp(forward, given)  # type: ignore[misc]
    (found,) = pull_back(seeds)
    constants = tape.new_zeros(constant_rows(neurons.parts(options)), len(neurons.threshold))
    for name in CONSTANTS.keys() & found.keys():
        constants[CONSTANTS[name]] = found[name]
    found["constants"] = constants
    gradients = LIFGradients(*(contiguous_copy(found.get(name, tape.new_empty(0))) for name in LIFGradients._fields))
    return gradients, overflow_status(grad, gradients)
