"""The gradient of ``lif``, by autograd."""

import torch
from torch import Tensor

from convexsnn.kernels.buffers import contiguous_copy
from convexsnn.kernels.lif_types import LIFCotangent, Neurons, Reset
from convexsnn.kernels.reference.lif import lif
from convexsnn.kernels.surrogate_codes import SurrogateCode


def lif_backward(
    neurons: Neurons, reset: Reset, surrogate: SurrogateCode, voltages: Tensor, grad: LIFCotangent
) -> Neurons:
    def forward(traced: Neurons) -> LIFCotangent:
        result = lif(traced, reset, surrogate.decode())
        return LIFCotangent(result.spikes, result.voltages[-1])

    _, pull_back = torch.func.vjp(forward, neurons)  # type: ignore[misc]
    (gradients,) = pull_back(grad)
    return Neurons(*map(contiguous_copy, gradients))
