"""All-to-all wiring, run on the layer's spike-to-spike kernel."""

import functools

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from convexsnn._arrays import Array, on_host
from convexsnn.kernels import backends
from convexsnn.kernels.convex.types import Dynamics, TrialStart, Window
from convexsnn.solve._engine.pacing import NEVER, WINDOW, counted_time
from convexsnn.solve._engine.rates import Firing, logged

_WHOLE = 2048  # with more neurons, Q leaves the cache, and a stage simulates only those that are near threshold
_CANDIDATES = 256  # silent neurons in such a stage, beside twice the number that are firing

# A sparse product pays for building its matrix only beyond so many operations, and below this share of rates.
_WORTH_SPARSE, _SPARSE_SHARE = 1e6, 0.15

BLOCK_ENTRIES = 2**25  # of the linear systems that are solved at once: 256 MB
_RIDGE = 1e-12  # for each entry of a system: enough for Cholesky's method to succeed on dependent atoms
_REFINEMENTS = 2  # which remove the ridge's bias wherever the atoms are independent


def rate_product(rates: Tensor, matrix: Tensor) -> Tensor:
    """``rates @ matrix``, from the few neurons that fired where that is faster."""
    if rates.is_cpu and rates.numel() * matrix.shape[1] > _WORTH_SPARSE:
        flat = rates.reshape(-1).numpy()
        if len(fired := np.flatnonzero(flat != 0)) < _SPARSE_SHARE * len(flat):
            starts = fired.searchsorted(np.arange(len(rates) + 1) * len(matrix))
            return torch.from_numpy(csr_array((flat[fired], fired % len(matrix), starts), rates.shape) @ matrix.numpy())
    return rates @ matrix


class DenseWiring:
    """``Q = rows rowsᵀ + diag(ridge)``."""

    def __init__(self, rows: Tensor, ridge: Tensor | None = None) -> None:
        self.rows = rows
        self.ridge = rows.new_zeros(len(rows)) if ridge is None else ridge
        self.window: Window = WINDOW

    @functools.cached_property
    def gram(self) -> Tensor | None:
        return torch.addmm(self.ridge.diag(), self.rows, self.rows.T) if len(self.rows) <= _WHOLE else None

    def apply(self, a: Tensor) -> Tensor:
        if self.gram is not None:
            return rate_product(a, self.gram)
        return torch.addcmul(rate_product(a, self.rows) @ self.rows.T, a, self.ridge)

    def columns(self, index: Array) -> Array:
        columns = on_host(self.rows[index]).T
        ridge = on_host(self.ridge[index])
        return np.vstack([columns, np.diag(np.sqrt(ridge))]) if ridge.any() else columns

    def overlaps(self, error: Array) -> Array:
        return on_host(self.rows @ self.rows.new_tensor(error))

    def block(self, index: Tensor) -> Tensor:
        """Q on the entries ``index``, ``(*, k)``."""
        if self.gram is not None:
            return self.gram.take(index[..., :, None] * len(self.gram) + index[..., None, :])
        rows = self.rows[index]
        return rows @ rows.mT + self.ridge[index][..., None] * (index[..., :, None] == index[..., None, :])

    def solve_on(self, support: Tensor, residual: Tensor) -> Tensor:
        """The step d, zero outside ``support``, with ``Qd = residual`` on it; a short one if there are many."""
        inside, index = support.to(residual.dtype).topk(int(support.sum(1).max()), dim=1)
        step = torch.zeros_like(residual)
        size = max(1, BLOCK_ENTRIES // max(index.shape[1] ** 2, 1))
        for part in torch.arange(len(index), device=index.device).split(size):
            mask = inside[part]
            wanted = (residual[part].gather(1, index[part]) * inside[part])[..., None]
            block = self.block(index[part]) * (mask[:, :, None] * mask[:, None])
            factor = torch.linalg.cholesky_ex(block + torch.diag_embed(1 - mask + _RIDGE * mask.shape[1])).L
            found = torch.cholesky_solve(wanted, factor)
            for _ in range(_REFINEMENTS):
                found += torch.cholesky_solve(wanted - block @ found, factor)
            step[part] = step[part].scatter_(1, index[part], found[..., 0] * mask)
        return step

    def fire(self, margin: Tensor, spiking: Tensor, cost: float, budget: int, room: int, backend: str) -> Firing:
        shape = margin.shape
        margin = margin.flatten(1)
        spiking = spiking.flatten(1)
        settings = (cost, budget, room, backend)
        if margin.shape[1] <= _WHOLE:
            firing = self._fire((margin.amax(0) > NEVER / 2).nonzero()[:, 0], margin, spiking, *settings)
            return firing._replace(rates=firing.rates.reshape(shape))
        parts = []
        for item, (near, rates) in enumerate(zip(margin, spiking, strict=True)):
            size = min(_CANDIDATES + 2 * int((rates > 0).sum()), len(near))
            index = torch.where(rates > 0, torch.inf, near).topk(size).indices
            parts.append(self._fire(index, near[None], rates[None], *settings))
            parts[-1].events[:, 1] = item
        rates, fired, failed, events = (torch.cat(values) for values in zip(*parts, strict=True))
        return Firing(rates.reshape(shape), fired, failed, events)

    def _fire(
        self, index: Tensor, margin: Tensor, spiking: Tensor, cost: float, budget: int, room: int, backend: str
    ) -> Firing:
        """Simulate the neurons ``index``. Neuron n + i is the negative one of entry i."""
        rates = torch.zeros_like(margin)
        n = len(self.rows)
        if not len(index):
            nothing = index.new_zeros(len(margin))
            return Firing(rates, nothing, nothing > 0, self.rows.new_zeros(0, 3))
        if self.gram is not None and len(index) == n == margin.shape[1]:
            matrix = self.gram.float()
        else:
            sign = 1 - 2 * (index // n).float()
            matrix = self.block(index % n).float().mul_(sign).mul_(sign[:, None])
        matrix.diagonal().add_(cost)
        if len(index) < margin.shape[1] or n > _WHOLE // 2:
            margin = margin[:, index]
            spiking = spiking[:, index]
        dyn = Dynamics(leak=1.0, spike_cost=0.0, noise=0.0, dt=0.0, max_spikes=budget)
        speed = margin + rate_product(spiking, matrix)
        run = backends.load(backend, margin.device).trial(TrialStart(margin, speed), matrix, dyn, self.window, room)
        events = logged(run.log, run.fired)
        events[:, 0], events[:, 2] = events[:, 0] / self.window.duration, index[events[:, 2].long()]
        return Firing(
            rates.index_copy_(1, index, run.counts / counted_time(self.window)),
            run.fired,
            run.status > 0,
            events,
        )
