"""Running Chou, Chung and Lu's network, for ``lstsq`` and for ``chou_network``."""

import torch
from torch import Tensor

from convexsnn.kernels import backends
from convexsnn.kernels.solvers.types import ONE_SIDED, STOCHASTIC, TWO_SIDED, ChouNetwork, ChouState
from convexsnn.solve._engine.pieces import pieces

RULES = {"one_sided": ONE_SIDED, "two_sided": TWO_SIDED, "stochastic": STOCHASTIC}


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
    net = ChouNetwork(charge.contiguous(), rows.contiguous(), key, float(threshold), RULES[rule])
    for t, length in pieces(steps, recorded, neurons=n):
        kernels.chou(state._replace(raster=raster[t : t + length]), net._replace(key=key + t), length)
    return state
