"""Convolutional sparse coding."""

import dataclasses
import math
from typing import Any

from torch import Tensor

from convexsnn import _checks
from convexsnn.solve._engine import driver, inputs, outcome
from convexsnn.solve._engine.filters import Filters
from convexsnn.solve._engine.inputs import Options
from convexsnn.solve._engine.lasso import SpikingLasso
from convexsnn.solve._engine.narrow import on_host_if_narrow
from convexsnn.solve._engine.pacing import OPERATIONS
from convexsnn.solve._gradients import convolution
from convexsnn.solve._gradients.transformable import transformable
from convexsnn.solve.solution import Solution

_RETRY = 0.25  # a polish costs several stages, so after a failed one the residual must first fall to this share

_SPIKE_OVERHEAD = 1000  # operations, beside those on the neighbours' margins
_SPIKES_A_SITE = 2000  # added to the default budget, which must grow with the image


@transformable()
@on_host_if_narrow
def conv_lasso(
    filters: Any,
    image: Any,
    l1: float,
    stride: int = 1,
    positive: bool = False,
    *,
    tol: float | None = None,
    raw_tol: float = 1e-2,
    max_steps: int | None = None,
    polish: bool = True,
    slide: bool = False,
    differentiable: bool = False,
    record: bool = False,
    backend: str = "auto",
) -> Solution:
    """Minimise ``½‖conv_transpose2d(x, filters, stride=stride) - image‖² + l1‖x‖₁``.

    Args:
        filters: ``(atoms, channels, h, w)``; or ``(atoms, h, w)`` for images ``(*, H, W)``.
        image: ``(*, channels, H, W)``. Pixels beyond the last whole patch stay unexplained.

    Returns:
        x has the shape ``(*, atoms, (H - h) // stride + 1, (W - w) // stride + 1)``. The rest is as for ``lasso``.
    """
    data = convolution.Data(filters, image, l1)
    l1 = inputs.weight("l1", l1)
    _checks.count("stride", stride)
    (filters, image), dtype = inputs.convert(filters=filters, image=image)
    axes = 2 if filters.dim() == 3 else 3
    filters = filters[:, None] if axes == 2 else filters
    _checks.shape("filters", filters, "atoms", "channels", "h", "w")
    if image.dim() < axes or (axes == 3 and image.shape[-3] != filters.shape[1]):
        wanted = "(*, H, W)" if axes == 2 else f"(*, {filters.shape[1]}, H, W)"
        raise ValueError(f"image must have shape {wanted} to match the filters' channels, got {tuple(image.shape)}")
    if not filters.numel() or filters.shape[2] > image.shape[-2] or filters.shape[3] > image.shape[-1]:
        raise ValueError(
            f"filters of shape {tuple(filters.shape)} do not fit in an image of shape {tuple(image.shape)}"
        )
    dictionary = Filters(filters, (image.shape[-2], image.shape[-1]), stride)
    problem = SpikingLasso(dictionary, image.reshape(-1, math.prod(image.shape[-axes:])), l1, 0.0, positive, dtype)
    spike = dictionary.table[:, :, 0].numel() + _SPIKE_OVERHEAD
    problem.default_steps = int(OPERATIONS / spike) + _SPIKES_A_SITE * math.prod(dictionary.sites)
    problem.retry = _RETRY
    problem.stage_steps = problem.default_steps // 2  # its kernel sees Ctrl-C within a stage
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked(dtype)
    found = driver.solve(problem, dtype, options)
    solution = outcome.solution(found, tuple(image.shape[:-axes]), dtype, image.device, options)
    if differentiable:
        solution = convolution.attached(solution, data, dictionary, positive)

    def as_maps(x: Tensor) -> Tensor:
        return x.unflatten(-1, (*dictionary.sites, len(filters))).movedim(-1, -3).contiguous()

    dual = solution.dual.reshape(image.shape) if l1 else as_maps(solution.dual)
    return dataclasses.replace(solution, x=as_maps(solution.x), raw=as_maps(solution.raw), dual=dual)
