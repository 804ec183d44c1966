"""The network of Chou, Chung and Lu (2019), its theorem, and its ideal limit."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import InfeasibleError, RunawayError, SaturationWarning, SimulationError
from convexsnn.kernels import backends
from convexsnn.kernels.solvers.types import ONE_SIDED, STOCHASTIC, TWO_SIDED, ChouNetwork, ChouState, pieces
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._transforms import on_host_if_narrow

_RULES = {"one_sided": ONE_SIDED, "two_sided": TWO_SIDED, "stochastic": STOCHASTIC}
_SATURATED, _LEAST_JUDGED = 0.95, 100  # the share of steps with a spike that warns, in a run past its first steps
_RANK = 1e-15  # of the largest singular value, for each row or column: about NumPy's rule

_TOUCHING = 1e-9  # how near a wall v must be after a step that rounding has cut short
_AT_REST = 1e-10  # of its terms, for a velocity or an approach that is only rounding
_CORNERS = 50  # for each row and column. A path has a few for each, so more means that it cycles.


class ChouRun(NamedTuple):
    """The result of ``chou_network``."""

    x: Tensor  # strength × the signed firing rate, (*, n)
    potential: Tensor  # u at the end, (*, n)
    steps: int
    spike_count: Tensor  # (*,)
    spikes: Tensor | None  # -1, 0 or 1, (steps, *, n), if recorded
    dt: float
    strength: float

    def dual_trajectory(self, A: Any, b: Any) -> Tensor:
        """v after each step, ``(steps, *, m)``, for a recorded run with C = AᵀA and I = Aᵀb. Then u = Aᵀv."""
        if self.spikes is None:
            raise ValueError("dual_trajectory needs a run with record=True")
        A, b = (_checks.as_tensor(name, value).to(self.x) for name, value in (("A", A), ("b", b)))
        _checks.shape("A", A, "m", self.x.shape[-1])
        _checks.shape("b", b, *self.x.shape[:-1], len(A))
        return (self.dt * b - self.strength * self.spikes.to(A.dtype) @ A.T).cumsum(0)


def simulate(
    rows: Tensor, charge: Tensor, threshold: float, rule: str, steps: int, recorded: int, backend: str
) -> ChouState:
    """Run from u = 0. The raster has the first ``recorded`` steps."""
    items, n = charge.shape
    kernels = backends.load(backend, charge.device)
    potential, counts = charge.new_zeros(2, items, n)
    fired = charge.new_zeros(items, dtype=torch.int64)
    raster = charge.new_zeros(recorded, items, n, dtype=torch.int8)
    key = torch.randint(2**62, (items,)).to(charge.device) if rule == "stochastic" else fired.clone()
    state = ChouState(potential, counts, fired, raster)
    net = ChouNetwork(charge.contiguous(), rows.contiguous(), key, float(threshold), _RULES[rule])
    for t, length in pieces(steps, recorded, neurons=n):
        kernels.chou(state._replace(raster=raster[t : t + length]), net._replace(key=key + t), length)
    return state


@on_host_if_narrow
def chou_network(
    C: Any,
    current: Any,
    *,
    steps: int,
    dt: float = 1.0,
    threshold: float = 1.0,
    strength: float = 1.0,
    rule: str = "one_sided",
    record: bool = False,
    backend: str = "auto",
) -> ChouRun:
    """Run ``u ← u - strength · Cs + current · dt`` from u = 0, for any C ``(n, n)`` and current I ``(*, n)``.

    A neuron fires at most once a step, so no entry of x can pass ``strength / dt``.

    Args:
        rule: "one_sided", s = [u > threshold]; "two_sided", which also fires -1 below -threshold; or
            "stochastic", sign(u) with probability min(|u| / threshold, 1).
    """
    (C, current), dtype = inputs.convert(C=C, current=current)
    _checks.shape("C", C, *[max(len(C), 1) if C.dim() else 1] * 2)
    flat, batch = inputs.batched("current", current, len(C))
    _checks.count("steps", steps)
    _checks.choice("rule", rule, _RULES)
    _checks.choice("backend", backend, backends.NAMES)
    for name, value in (("dt", dt), ("threshold", threshold), ("strength", strength)):
        _checks.number(name, value, positive=True)
    u, counts, fired, raster = simulate(strength * C.T, dt * flat, threshold, rule, steps, steps * record, backend)
    if not _checks.all_finite(u):
        raise RunawayError("The potentials overflowed: rescale C and current.")
    if steps >= _LEAST_JUDGED and (counts.abs() > _SATURATED * steps).any():
        warnings.warn(
            "A neuron fired on nearly every step: lower dt, or raise strength.", SaturationWarning, stacklevel=2
        )
    x, u = (value.reshape(current.shape).to(dtype) for value in (counts * (strength / (steps * dt)), u))
    return ChouRun(
        x, u, steps, fired.reshape(batch), raster.reshape(steps, *current.shape) if record else None, dt, strength
    )


class Theorem(NamedTuple):
    """With this threshold and dt, a two-sided network of strength 1 has ``‖Ax - b_A‖ ≤ bound(steps) ‖b_A‖``."""

    threshold: float  # the largest eigenvalue of AᵀA
    dt: float
    constant: float  # 48 κ n

    def bound(self, steps: int) -> float:
        """The relative error after so many steps."""
        return self.constant / steps

    def steps_for(self, error: float) -> int:
        """The steps after which the bound is ``error``."""
        return math.ceil(self.constant / error)


def _single_system(A: Any, b: Any) -> tuple[Tensor, Tensor]:
    A, flat, batch, _ = inputs.linear_system(A, b)
    if batch:
        raise ValueError(f"b must be one vector of length {len(A)}, got the batch shape {batch}")
    return A, flat[0]


@on_host_if_narrow
def least_squares_theorem(A: Any, b: Any) -> Theorem:
    """The settings and the bound of the least-squares theorem. ``b_A`` is b projected on the range of A."""
    A, b = _single_system(A, b)
    U, S, _ = torch.linalg.svd(A, full_matrices=False)
    rank = max(A.shape) * _RANK * S[0] < S
    if not rank.any():
        raise ValueError("A must not be zero")
    high, low, n = float(S[0]), float(S[rank][-1]), A.shape[1]
    reach = float((b @ U[:, rank]).norm()) or 1.0
    return Theorem(high**2, low / (24 * math.sqrt(n) * reach), 48 * (high / low) ** 2 * n)


class IdealRun(NamedTuple):
    """The corners of the path. The last rate solves basis pursuit."""

    times: Tensor  # (corners,)
    dual: Tensor  # v, (corners, m)
    rates: Tensor  # x from each corner on, (corners, n)


@on_host_if_narrow
def ideal_network(A: Any, b: Any) -> IdealRun:
    """The limit of small spikes, with no spikes: v slides along the walls ``|Aᵀv| ≤ 1`` by conic projection."""
    from scipy.optimize import nnls

    A, b = _single_system(A, b)
    walls, push, n = torch.cat([A, -A], dim=1).cpu().numpy(), b.cpu().numpy(), A.shape[1]
    time, v, corners = 0.0, np.zeros(len(push)), []
    for _ in range(_CORNERS * (n + len(push))):
        touching, rates = v @ walls > 1 - _TOUCHING, np.zeros(2 * n)
        if touching.any():
            rates[touching] = nnls(walls[:, touching], push)[0]
        corners.append((time, v, rates[:n] - rates[n:]))
        velocity = push - walls @ rates
        if np.linalg.norm(velocity) <= _AT_REST * np.linalg.norm(push):
            return IdealRun(*(A.new_tensor(np.array(values)) for values in zip(*corners, strict=True)))
        approach = velocity @ walls
        ahead = ~touching & (approach > _AT_REST * np.linalg.norm(velocity) * np.linalg.norm(walls, axis=0))
        if not ahead.any():
            raise InfeasibleError("Ax = b is infeasible: b is not in the range of A")
        wait = ((1 - v @ walls)[ahead] / approach[ahead]).min()
        time, v = time + wait, v + wait * velocity
    raise SimulationError("The ideal network did not come to rest: A is too near to degenerate")
