"""A dictionary of shifted filters, with each neuron wired only to those whose patches overlap its own."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from convexsnn._arrays import Array, on_host
from convexsnn.kernels import backends
from convexsnn.kernels.solvers.types import SitesNetwork, SitesState
from convexsnn.solve._engine.dense import rate_product
from convexsnn.solve._engine.inputs import nonzero, ratio
from convexsnn.solve._engine.rates import Firing, logged

# A stage has the dense solver's window, from 1 to 2.5 time constants, in steps of a twentieth.
_DECAY = math.exp(-0.05)
_SETTLE = 20
_STEPS = 50

# Conjugate gradients get about this many operations on coefficients, or a few stages' worth, and at least so many
# rounds. They stop early at this share of the squared residual, and the ridge keeps dependent filters finite.
_CG_OPERATIONS = 1e7
_CG_LEAST_ROUNDS = 30
_CG_GOAL = 1e-18
_CG_RIDGE = 1e-12


class Filters:
    """The dictionary and its wiring. Flat coefficients are ordered by row, then column, then atom."""

    def __init__(self, filters: Tensor, size: tuple[int, int], stride: int) -> None:
        self.size = size
        self.stride = stride
        self.patch = filters.shape[2:]
        self.atoms = filters.flatten(1).clone()
        self.sites = [(length - patch) // stride + 1 for length, patch in zip(size, self.patch, strict=True)]
        norms = nonzero(self.atoms.norm(dim=1))
        self.scale = norms.repeat(math.prod(self.sites))
        self.wiring = self
        unit = (filters / norms[:, None, None, None]).float()
        self.reach = [
            min((patch - 1) // stride, sites - 1) for patch, sites in zip(self.patch, self.sites, strict=True)
        ]
        overlaps = functional.conv2d(unit, unit, stride=stride, padding=[stride * reach for reach in self.reach])
        self.table = overlaps.permute(2, 3, 0, 1).contiguous()

    def synthesise(self, x: Tensor) -> Tensor:
        patches = rate_product(x.reshape(-1, len(self.atoms)), self.atoms).unflatten(0, (len(x), math.prod(self.sites)))
        return functional.fold(patches.mT, self.size, self.patch, stride=self.stride).flatten(1)

    def analyse(self, signal: Tensor) -> Tensor:
        patches = functional.unfold(signal.unflatten(1, (-1, *self.size)), self.patch, stride=self.stride)
        return (patches.mT @ self.atoms.T).flatten(1)

    def apply(self, a: Tensor) -> Tensor:
        return self.analyse(self.synthesise(a / self.scale)).div_(self.scale)

    def least_curvature(self) -> float:
        return 0.0  # there are usually more coefficients than pixels

    def columns(self, index: Array) -> Array:
        """Each entry's filter, at its place in an empty image."""
        tall, wide = self.patch
        site, atom = np.divmod(index, len(self.atoms))
        tops, lefts = (self.stride * place for place in np.divmod(site, self.sites[1]))
        filters = on_host(self.atoms / self.scale[: len(self.atoms), None]).reshape(len(self.atoms), -1, tall, wide)
        images = np.zeros((len(index), filters.shape[1], *self.size))
        for image, chosen, top, left in zip(images, atom, tops, lefts, strict=True):
            image[:, top : top + tall, left : left + wide] = filters[chosen]
        return images.reshape(len(index), math.prod(images.shape[1:])).T

    def overlaps(self, error: Array) -> Array:
        return on_host(self.analyse(self.atoms.new_tensor(error)[None])[0] / self.scale)

    def solve_on(self, support: Tensor, residual: Tensor) -> Tensor:
        """Conjugate gradients, for no more work than a few stages of spikes take."""
        step = torch.zeros_like(residual)
        residual = residual * support
        direction = residual
        size = residual.square().sum(1, keepdim=True)
        goal = _CG_GOAL * size
        for _ in range(
            min(2 * int(support.sum(1).max()), max(_CG_LEAST_ROUNDS, int(_CG_OPERATIONS / support.shape[1])))
        ):
            image = self.apply(direction) * support + _CG_RIDGE * direction
            length = ratio(size * (size > goal), (direction * image).sum(1, keepdim=True))
            step = step + length * direction
            residual = residual - length * image
            before = size
            size = residual.square().sum(1, keepdim=True)
            if not (size > goal).any():
                break
            direction = residual + ratio(size, before) * direction
        return step

    def fire(self, margin: Tensor, spiking: Tensor, cost: float, budget: int, room: int, backend: str) -> Firing:
        items, sides, _ = margin.shape
        reach_y, reach_x = self.reach
        atoms = len(self.atoms)
        sign = margin.new_tensor([1.0, -1.0])[:sides, None]
        rest = margin
        if spiking.any():
            rest = margin + sign * self.apply((sign * spiking).sum(1).double()).float()[:, None] + cost * spiking
        table = self.table.clone() if sides == 1 else torch.kron((sign @ sign.T)[None, None], self.table)
        table[reach_y, reach_x].diagonal().add_(cost)

        def by_site(value: Tensor) -> Tensor:
            return value.reshape(items, sides, *self.sites, atoms).permute(0, 2, 3, 1, 4).flatten(3).contiguous()

        rest = by_site(rest)
        fired = margin.new_zeros(items, dtype=torch.int64)
        counts = torch.zeros_like(rest)
        log = self.atoms.new_zeros(items, room, 2)
        bordered = functional.pad(by_site(margin), (0, 0, reach_x, reach_x, reach_y, reach_y)).contiguous()
        net = SitesNetwork(rest, table, _DECAY, _SETTLE, budget)
        backends.load(backend, margin.device).sites(SitesState(bordered, counts, fired, log), net, _STEPS)
        rates = counts.unflatten(3, (sides, atoms)).permute(0, 3, 1, 2, 4).flatten(2) / (
            (1 - _DECAY) * (_STEPS - _SETTLE)
        )
        events = logged(log, fired)
        events[:, 0] /= _STEPS
        return Firing(rates, fired, fired > budget, events)
