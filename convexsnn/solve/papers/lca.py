"""The locally competitive algorithm for the lasso, spiking (Tang, Lin and Davies 2017) and analog.

These run for a stated time and certify nothing. Times are in units of the synaptic time constant.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import RunawayError
from convexsnn.kernels import backends
from convexsnn.kernels.solvers.types import LCANetwork, LCAState, pieces
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._transforms import on_host_if_narrow


class LCARun(NamedTuple):
    """x by each of the three readouts, ``(*, n)``."""

    rate: Tensor  # the firing rate since ``start``
    current: Tensor  # the mean current since ``start``, thresholded
    kernel: Tensor  # the spikes under an exponential kernel
    spikes: Tensor | None  # counts, (steps, *, neurons), if recorded; negative neurons follow the positive


class _Circuit:
    """One neuron for each unit-norm atom and sign: ``a = max(u - bias, 0) / threshold``."""

    def __init__(self, A: Any, b: Any, l1: float, l2: float, positive: bool, dt: float, duration: float) -> None:
        l1, l2 = inputs.weight("l1", l1), inputs.weight("l2", l2)
        _checks.number("dt", dt, positive=True)
        _checks.number("duration", duration, positive=True)
        if dt > 1:
            raise ValueError(f"dt must be at most 1, the synaptic time constant, got {dt}")
        A, b, self.batch, dtype = inputs.linear_system(A, b)
        self.n, self.steps, self.dt = A.shape[1], max(1, _checks.steps("duration", duration, dt)), dt
        neurons = self.n if positive else 2 * self.n
        inputs.check_size("The weights among A's neurons", neurons, neurons)
        A, b = (A if positive else torch.cat([A, -A], dim=1)).to(dtype), b.to(dtype)
        self.norms = inputs.nonzero(A.norm(dim=0))
        atoms = A / self.norms
        self.drive, self.weights = b @ atoms, (atoms.T @ atoms).fill_diagonal_(0)
        self.bias, self.threshold = l1 / self.norms, 1 + 2 * l2 / self.norms**2

    def activation(self, u: Tensor) -> Tensor:
        return (u - self.bias).clamp(min=0) / self.threshold

    def coefficients(self, a: Tensor) -> Tensor:
        if not _checks.all_finite(a):
            raise RunawayError(f"The network is unstable at dt={self.dt}: lower it")
        x = a / self.norms
        return (x if x.shape[1] == self.n else x[:, : self.n] - x[:, self.n :]).reshape(*self.batch, self.n)


@on_host_if_narrow
def spiking_lca(
    A: Any,
    b: Any,
    l1: float,
    l2: float = 0.0,
    positive: bool = False,
    *,
    dt: float = 0.02,
    duration: float = 100.0,
    start: float | None = None,
    kernel_time: float | None = None,
    gain: float = 1.0,
    record: bool = False,
    backend: str = "auto",
) -> LCARun:
    """Run ``dμ/dt = b - μ - w·spikes`` and ``dv/dt = μ - l1``, firing at ``v ≥ 1 + 2 l2``, for ``lasso``'s problem.

    Args:
        start: when the rate and the mean current start to count; by default half way.
        kernel_time: the exponential kernel's time constant; by default an eighth of ``duration``.
        gain: the firing rate for a coefficient of one. Raise it for small signals.
    """
    net = _Circuit(A, b, l1, l2, positive, dt, duration)
    start, kernel_time = duration / 2 if start is None else start, duration / 8 if kernel_time is None else kernel_time
    _checks.number("start", start)
    _checks.number("kernel_time", kernel_time, positive=True)
    _checks.number("gain", gain, positive=True)
    _checks.choice("backend", backend, backends.NAMES)
    if (first := round(start / dt)) >= net.steps:
        raise ValueError(f"start ({start}) must be before duration ({duration})")
    kernels, fade = backends.load(backend, net.drive.device), math.exp(-dt / kernel_time)
    raster = net.drive.new_zeros(net.steps * record, *net.drive.shape)
    potential, trace, counts, charge = net.drive.new_zeros(4, *net.drive.shape)
    state = LCAState(gain * net.drive, potential, trace, counts, charge, raster)
    circuit = LCANetwork(gain * net.drive, net.weights, gain * net.bias, net.threshold, float(dt), fade, counted=False)
    for t, length in pieces(net.steps, first, neurons=len(net.weights)):
        kernels.lca(state._replace(raster=raster[t : t + length]), circuit._replace(counted=t >= first), length)
    counted = gain * (net.steps - first)
    rate = net.coefficients(counts / (counted * dt))
    current = net.coefficients(net.activation(charge / counted))
    kernel = net.coefficients(trace * (1 - fade) / (gain * dt))
    return LCARun(rate, current, kernel, raster.reshape(net.steps, *net.batch, len(net.weights)) if record else None)


@on_host_if_narrow
def analog_lca(
    A: Any, b: Any, l1: float, l2: float = 0.0, positive: bool = False, *, dt: float = 0.02, duration: float = 100.0
) -> Tensor:
    """x after Euler steps of ``du/dt = b - u - w·a`` from u = 0. It uses no spikes."""
    net = _Circuit(A, b, l1, l2, positive, dt, duration)
    u = torch.zeros_like(net.drive)
    for _ in range(net.steps):
        u.lerp_(net.drive - net.activation(u) @ net.weights, dt)
    return net.coefficients(net.activation(u))
