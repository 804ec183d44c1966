"""The lasso for shifted filters, with each neuron wired only to those whose patches overlap its own."""

import dataclasses
import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor
from torch.nn import functional

from convexsnn import _checks
from convexsnn._arrays import Array, on_host
from convexsnn.kernels import backends
from convexsnn.kernels.cpu.threads import threads_for
from convexsnn.kernels.solvers.types import SitesNetwork, SitesState
from convexsnn.solve import _implicit as implicit
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._implicit import live
from convexsnn.solve._inputs import Options, nonzero
from convexsnn.solve._transforms import on_host_if_narrow, transformable
from convexsnn.solve.core import pacing
from convexsnn.solve.core.batch import Batch, settings_of
from convexsnn.solve.core.network import Network
from convexsnn.solve.core.working_set import WorkingSet
from convexsnn.solve.problems.lasso import Lasso, free_entries, precision_of
from convexsnn.solve.solution import Solution

_STEP = 0.05  # in time constants: a twentieth, which the windows of a stage are multiples of
_RETRY = 0.25  # a polish costs several stages, so after a failed one the residual must first fall to this share
_SPIKE_OVERHEAD = 1000  # operations, beside those on the neighbours' margins
_SPIKES_A_SITE = 2000  # added to the default budget, which must grow with the image
_LEAST_STAGES = 2  # that share the default budget. More are not needed, since this kernel sees Ctrl-C within a stage.
# A sparse product pays for building its matrix only beyond so many operations, and below this share of rates.
_WORTH_SPARSE, _SPARSE_SHARE = 1e6, 0.15
_MOST_DENSE = 2**22  # numbers in the atoms in use, or in their Gram matrix, up to which a gradient writes those out
_ITERATION_TOL, _MOST_ROUNDS = 1e-10, 10_000  # beyond that size; the rounds take about as long as a solve may


class _Filters:
    """A ``working_set.Atoms``, which works on the filters' device. Entries are ordered by row, column and filter."""

    def __init__(self, filters: Tensor, size: tuple[int, int], stride: int, sides: int, backend: str) -> None:
        self.size = size
        self.stride = stride
        self.sides = sides
        self.backend = backend
        self.patch = filters.shape[2:]
        self.sites = [(length - patch) // stride + 1 for length, patch in zip(size, self.patch, strict=True)]
        self.reach = [
            min((patch - 1) // stride, sites - 1) for patch, sites in zip(self.patch, self.sites, strict=True)
        ]
        self.length = filters.shape[1] * math.prod(size)
        self.ridge = np.zeros(0)
        norms = nonzero(filters.flatten(1).norm(dim=1))
        self.scale = np.tile(on_host(norms), math.prod(self.sites))
        self.unit = filters.flatten(1) / norms[:, None]
        single = self.unit.reshape(filters.shape).float()
        with _checks.full_precision(filters.device):
            weights = functional.conv2d(single, single, stride=stride, padding=[stride * far for far in self.reach])
        self.table = weights.permute(2, 3, 0, 1).contiguous()

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.unit.device)

    def synthesise(self, rates: Array) -> Array:
        count, pixels = self.unit.shape
        by_site = rates.reshape(-1, count)
        is_large = self.unit.is_cpu and rates.size * pixels > _WORTH_SPARSE
        if is_large and len(used := np.flatnonzero(rates != 0)) < _SPARSE_SHARE * rates.size:
            starts = used.searchsorted(np.arange(len(by_site) + 1) * count)
            sparse = scipy.sparse.csr_array((rates[used], used % count, starts), by_site.shape)
            patches = torch.from_numpy(sparse @ self.unit.numpy())
        else:
            patches = self._tensor(by_site) @ self.unit
        return on_host(functional.fold(patches.T, self.size, self.patch, stride=self.stride)).ravel()

    def analyse(self, error: Array) -> Array:
        patches = functional.unfold(self._tensor(error).reshape(-1, *self.size), self.patch, stride=self.stride)
        return on_host(patches.T @ self.unit.T).ravel()

    def written_out(self, entries: Array) -> Array:
        """Each entry's filter, at its place in an empty image."""
        tall, wide = self.patch
        site, kinds = np.divmod(entries, len(self.unit))
        tops, lefts = (self.stride * place for place in np.divmod(site, self.sites[1]))
        filters = on_host(self.unit).reshape(len(self.unit), -1, tall, wide)
        images = np.zeros((len(entries), filters.shape[1], *self.size))
        for image, kind, top, left in zip(images, kinds, tops, lefts, strict=True):
            image[:, top : top + tall, left : left + wide] = filters[kind]
        return images.reshape(len(entries), self.length)

    def _by_site(self, by_side: Array) -> Tensor:
        """As the kernel takes it: for one item, and with both sides of a site together."""
        sites = self._tensor(by_side).reshape(self.sides, *self.sites, len(self.unit))
        return sites.permute(1, 2, 0, 3).flatten(2)[None].contiguous()

    def fire(self, net: Network) -> None:
        stage = net.stage
        count = stage.members
        entries = len(net.rates)
        neurons = stage.entries[:count] + entries * (stage.signs[:count] < 0)
        margin = np.full(self.sides * entries, pacing.NEVER, np.float32)
        margin[neurons] = stage.margin[:count]
        rest = margin.copy()
        if len(firing := np.flatnonzero(stage.spiking[:count])):
            signed = np.zeros(entries)
            signed[stage.entries[firing]] = stage.signs[firing] * stage.spiking[firing]
            rest += np.outer([1, -1][: self.sides], self.analyse(self.synthesise(signed))).ravel()
            rest[neurons[firing]] += stage.spike_cost * stage.spiking[firing]

        reach_y, reach_x = self.reach
        sign = self.table.new_tensor([1.0, -1.0])[: self.sides]
        table = torch.kron((sign[:, None] * sign)[None, None], self.table)
        table[reach_y, reach_x].diagonal().add_(stage.spike_cost)
        window = pacing.BRIEF_WINDOW if stage.brief else pacing.WINDOW
        settle, steps = (round(time / _STEP) for time in window)
        wiring = SitesNetwork(self._by_site(rest), table, math.exp(-_STEP), settle, stage.budget)
        state = SitesState(
            functional.pad(self._by_site(margin), (0, 0, reach_x, reach_x, reach_y, reach_y)).contiguous(),
            torch.zeros_like(wiring.rest),
            table.new_zeros(1, dtype=torch.int64),
            self.unit.new_zeros(1, *stage.log.shape),
        )
        backends.load(self.backend, table.device).sites(state, wiring, steps)

        stage.spikes = int(state.fired)
        stage.failed = stage.spikes > stage.budget
        stage.logged = min(stage.spikes, len(stage.log))
        stage.log[: stage.logged] = on_host(state.log[0, : stage.logged]) / [steps, 1]
        counts = state.counts.reshape(-1, self.sides, len(self.unit))
        net_counts = counts[:, 0] - counts[:, 1] if self.sides == 2 else counts
        time = pacing.BRIEF_COUNTED_TIME if stage.brief else (1 - wiring.decay) * (steps - settle)
        np.multiply(on_host(net_counts).ravel(), stage.jump / time, out=net.fired)


def _solve(filters: _Filters, images: Array, l1: float, dtype: torch.dtype, options: Options) -> Batch:
    spike = filters.table[:, :, 0].numel() + _SPIKE_OVERHEAD
    steps = int(pacing.OPERATIONS / spike) + _SPIKES_A_SITE * math.prod(filters.sites)
    n = len(filters.scale)
    batch = Batch(len(images), n, filters.length if l1 else n, settings_of(options, dtype, steps, _LEAST_STAGES))
    precision = precision_of(on_host(filters.unit.abs().amax(0)), dtype)
    matches = np.array([filters.analyse(image) for image in images]).reshape(len(images), n)
    data = {"scale": filters.scale, "l1": l1, "positive": filters.sides == 1, "b": images, "matches": matches}

    is_threaded = backends.resolve(options.backend, filters.unit.device) == "numba" and filters.unit.is_cpu
    threads = threads_for(len(images), n * filters.unit.shape[1] * is_threaded)
    solvers = [Lasso(WorkingSet(filters, n, precision), precision, retry=_RETRY, **data) for _ in range(threads)]
    batch.run(solvers, np.arange(len(images)))
    return batch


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
    given = filters, image, l1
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
    options = Options(tol, raw_tol, max_steps, polish, slide, differentiable, record, backend).checked()
    dictionary = _Filters(filters, (image.shape[-2], image.shape[-1]), stride, 1 if positive else 2, backend)
    images = np.ascontiguousarray(on_host(image.reshape(-1, dictionary.length)))
    solution = _solve(dictionary, images, l1, dtype, options).solution(tuple(image.shape[:-axes]), image.device)
    if differentiable:
        solution = _with_gradients(solution, given, dictionary)

    def as_maps(x: Tensor) -> Tensor:
        return x.unflatten(-1, (*dictionary.sites, len(filters))).movedim(-1, -3).contiguous()

    dual = solution.dual.reshape(image.shape) if l1 else as_maps(solution.dual)
    return dataclasses.replace(solution, x=as_maps(solution.x), raw=as_maps(solution.raw), dual=dual)


def _iterate(dictionary: _Filters, entries: Array, wanted: Array) -> Array:
    """MINRES on those unit atoms."""
    rates = np.zeros_like(dictionary.scale)

    def apply(values: Array) -> Array:
        rates[entries] = values
        return dictionary.analyse(dictionary.synthesise(rates))[entries]

    gram = scipy.sparse.linalg.LinearOperator((len(entries), len(entries)), apply, dtype=float)
    found, unfinished = scipy.sparse.linalg.minres(gram, wanted, rtol=_ITERATION_TOL, maxiter=_MOST_ROUNDS)
    if unfinished:
        warnings.warn("conv_lasso's gradient is inexact: the filters in use are nearly dependent.", stacklevel=2)
    return found


def _adjoint(dictionary: _Filters, support: Tensor, grad: Tensor) -> tuple[Tensor]:
    found = torch.zeros_like(grad)
    scale = grad.new_tensor(dictionary.scale)
    for item in ((grad != 0) & support).any(1).nonzero()[:, 0]:
        index = support[item].nonzero()[:, 0]
        entries = index.cpu().numpy()
        wanted = -grad[item, index] / scale[index]
        if len(index) * max(dictionary.length, len(index)) <= _MOST_DENSE:
            atoms = grad.new_tensor(dictionary.written_out(entries))
            step = implicit.solve_on_atoms(atoms[None], 0.0, wanted[None], torch.ones_like(wanted)[None])[0]
        else:
            step = grad.new_tensor(_iterate(dictionary, entries, on_host(wanted)))
        found[item, index] = step
    return (found / scale,)


def _with_gradients(solution: Solution, data: tuple[Any, Any, Any], dictionary: _Filters) -> Solution:
    """For a solution whose x is still flat. ``data`` has the filters, the image and l1 as the user gave them."""
    if not implicit.wanted(*data) or not solution.x.numel():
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
    adjoint = partial(_adjoint, dictionary, free_entries(x, l1, positive=dictionary.sides == 1))
    solution = implicit.attached(solution, [slope + l1 * x.sign()], adjoint, objective)
    error, slope = error_and_slope(solution.x.double().reshape(x.shape).clone())
    return implicit.with_dual(solution, [error if l1 else -slope])
