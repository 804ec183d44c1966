"""The Triton kernels against the torch reference on the same GPU, and against the CPU kernels."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import race, random_layer, standings, start
from torch import Tensor, nn

import convexsnn as cs


def compare(title: str, layer: nn.Module, x: Tensor, call: Callable[[Any, Tensor], Tensor]) -> None:
    def step(model: nn.Module, given: Tensor) -> None:
        call(model, given).sum().backward()
        torch.cuda.synchronize()

    runners = {}
    for backend, device in (("triton", "cuda"), ("reference", "cuda"), ("numba", "cpu")):
        model: Any = copy.deepcopy(layer).to(device)
        model.backend = backend
        runners[f"{backend} on {device}"] = partial(step, model, x.to(device))
    standings(f"{title}, forward plus backward", race(runners, 5))


def kernels() -> None:
    if not torch.cuda.is_available():
        raise SystemExit("This benchmark needs a CUDA device, and torch finds none.")
    print(torch.cuda.get_device_name())
    x = torch.randn(500, 256, 4)
    compare("Spike to spike, batch 4,096, N = 300", random_layer(300, 7), torch.randn(4096, 4), nn.Module.__call__)
    noisy = random_layer(300, 7, noise=0.1)
    compare("500 noisy steps, batch 256, N = 300", noisy, x[:1].expand_as(x), lambda m, x: m.simulate(x).readout)
    compare("500 LIF steps, batch 256, N = 256", cs.LIF(4, 256, recurrent=True), x, lambda m, x: m(x)[0])


if __name__ == "__main__":
    start(__doc__, kernels)
