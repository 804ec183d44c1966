"""Tang, Lin and Davies's network: ``dμ/dt = b - μ - w·spikes`` and ``dv/dt = μ - bias``, with a subtractive reset."""

from convexsnn.kernels.solvers.types import LCANetwork, LCAState


def lca(state: LCAState, net: LCANetwork, steps: int) -> None:
    current, potential, trace, counts, charge, raster = state
    for t in range(steps):
        potential += net.dt * (current - net.bias)
        s = (potential / net.threshold).floor().clamp(min=0)
        potential -= s * net.threshold
        trace.mul_(net.fade).add_(s)
        counts += net.counted * s
        charge += net.counted * current
        current += net.dt * (net.drive - current) - s @ net.rows
        if len(raster):
            raster[t] = s
