"""Calls so small that the work around the kernel is most of their time: one item, and one step."""

from collections.abc import Callable
from functools import partial
from typing import Any

import snntorch
import torch
from common import race_in_loops, random_layer, standings, start
from torch import nn

import convexsnn as cs

N, M, K = 64, 8, 4
CALLS, ROUNDS = 50, 40


def item() -> None:
    x = torch.randn(1, K, requires_grad=True)

    def step(model: nn.Module) -> None:
        model(x).square().sum().backward()

    models = {
        "Linear, ReLU, Linear": nn.Sequential(nn.Linear(K, N), nn.ReLU(), nn.Linear(N, M)),
        "ConvexSNN": random_layer(N, M),
        "ConvexSNN, tolerance=0.01": random_layer(N, M, tolerance=0.01),
    }
    times = race_in_loops({name: partial(step, model) for name, model in models.items()}, CALLS, ROUNDS)
    standings(f"Forward and backward for one item, (N, M) = {N, M}", times)


@torch.no_grad()
def step() -> None:
    x, convex, lif = torch.randn(1, 1, K), random_layer(N, M), cs.LIF(K, N, recurrent=True)
    linear, leaky = nn.Linear(K, N), snntorch.RLeaky(0.9, linear_features=N)
    convex_state, (_, lif_state), rest = convex.simulate(x).state, lif(x), torch.zeros(1, N)
    runners: dict[str, Callable[[], Any]] = {
        "LIF": partial(lif, x, lif_state),
        "snnTorch's RLeaky": lambda: leaky(linear(x[0]), rest, rest),
        "ConvexSNN.simulate": partial(convex.simulate, x, convex_state),
    }
    standings(f"One step of a closed loop, N = {N}", race_in_loops(runners, CALLS, ROUNDS))


if __name__ == "__main__":
    start(__doc__, item, step)
