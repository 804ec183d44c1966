"""Chou, Chung and Lu's network: ``u ← u - αCs + I dt``."""

from convexsnn.kernels.reference.noise import uniform
from convexsnn.kernels.solvers.types import STOCHASTIC, TWO_SIDED, ChouNetwork, ChouState


def chou(state: ChouState, net: ChouNetwork, steps: int) -> None:
    u, counts, fired, raster = state
    for t in range(steps):
        if net.rule == STOCHASTIC:
            s = u.sign() * (u.abs() > net.threshold * uniform(net.key + t, u.shape[1]).to(u.dtype))
        else:
            s = u.sign() * ((u.abs() if net.rule == TWO_SIDED else u) > net.threshold)
        u += net.charge - s @ net.rows
        counts += s
        fired += (s != 0).sum(1)
        if len(raster):
            raster[t] = s
