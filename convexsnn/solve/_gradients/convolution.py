"""Gradients of ``conv_lasso``, as for the dense lasso."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import scipy.sparse.linalg
import torch
from torch import Tensor
from torch.nn import functional

from convexsnn._arrays import Array, on_host
from convexsnn.solve._engine.filters import Filters
from convexsnn.solve._gradients import attach
from convexsnn.solve._gradients.attach import live
from convexsnn.solve._gradients.fits import free_entries, solve_on_atoms
from convexsnn.solve.solution import Solution

_MOST_DENSE = 2**22  # numbers in the atoms in use, or in their Gram matrix, up to which those are written out
_ITERATION_TOL, _MOST_ROUNDS = 1e-10, 10_000  # beyond that size; the rounds take about as long as a solve may


class Data(NamedTuple):
    """As the user gave them."""

    filters: Any
    image: Any
    l1: Any


def _iterate(dictionary: Filters, index: Tensor, wanted: Tensor) -> Tensor:
    """MINRES on the unit atoms ``index``."""

    def apply(values: Array) -> Array:
        rates = torch.zeros_like(dictionary.scale).index_copy_(0, index, wanted.new_tensor(values))
        return on_host(dictionary.apply(rates[None])[0, index])

    gram = scipy.sparse.linalg.LinearOperator((len(index), len(index)), apply, dtype=float)
    found, unfinished = scipy.sparse.linalg.minres(gram, on_host(wanted), rtol=_ITERATION_TOL, maxiter=_MOST_ROUNDS)
    if unfinished:
        warnings.warn("conv_lasso's gradient is inexact: the filters in use are nearly dependent.", stacklevel=2)
    return wanted.new_tensor(found)


def _adjoint(dictionary: Filters, support: Tensor, pixels: int, grad: Tensor) -> tuple[Tensor]:
    found = torch.zeros_like(grad)
    for item in ((grad != 0) & support).any(1).nonzero()[:, 0]:
        index = support[item].nonzero()[:, 0]
        wanted = -grad[item, index] / dictionary.scale[index]
        if len(index) * max(pixels, len(index)) <= _MOST_DENSE:
            atoms = grad.new_tensor(dictionary.columns(index.cpu().numpy()).T)
            found[item, index] = solve_on_atoms(atoms[None], 0.0, wanted[None], torch.ones_like(wanted)[None])[0]
        else:
            found[item, index] = _iterate(dictionary, index, wanted)
    return (found / dictionary.scale,)


def attached(solution: Solution, data: Data, dictionary: Filters, positive: bool) -> Solution:
    """For a solution whose x is still flat."""
    if not attach.wanted(*data) or not solution.x.numel():
        return solution
    x = solution.x.double().reshape(-1, solution.x.shape[-1]).clone()
    filters, image, l1 = (live(value, x.device) for value in data)
    atoms = filters.flatten(1)
    l1 = l1.reshape(())
    patch = dictionary.patch
    stride = dictionary.stride

    def error_and_slope(x: Tensor) -> tuple[Tensor, Tensor]:
        patches = (x.unflatten(1, (-1, len(atoms))) @ atoms).mT
        rebuilt = functional.fold(patches, dictionary.size, patch, stride=stride)
        error = rebuilt - image.reshape(rebuilt.shape)
        return error, (functional.unfold(error, patch, stride=stride).mT @ atoms.T).flatten(1)

    error, slope = error_and_slope(x)
    objective = error.flatten(1).square().sum(1) / 2 + l1 * x.abs().sum(1)
    adjoint = partial(_adjoint, dictionary, free_entries(x, l1, positive), error[0].numel())
    solution = attach.attached(solution, [slope + l1 * x.sign()], adjoint, objective)
    error, slope = error_and_slope(solution.x.double().reshape(x.shape).clone())
    return attach.with_dual(solution, [error if l1 else -slope])
