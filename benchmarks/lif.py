"""Recurrent layers, forward plus backward, against JAX, snnTorch, SpikingJelly and Norse; and partitions."""

import importlib.util
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import snntorch
import torch
from common import duration, race, relative, standings, start, table
from scanned import Scanned
from spikingjelly.activation_based import neuron, surrogate
from torch import Tensor

import convexsnn as cs

DECAY, UNROLLED = 0.9, 10
SIZES = ((500, 16, 32, 128), (100, 64, 64, 256), (1300, 64, 4, 36))
Step = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # (current, voltage) -> (spikes, voltage)


def peers(device: str = "cpu") -> Iterator[tuple[str, Step]]:
    """Each library's neuron, set to the same equation. The recurrence is added outside."""
    yield "snnTorch", snntorch.Leaky(DECAY, reset_mechanism="zero", spike_grad=snntorch.surrogate.atan()).to(device)

    node = neuron.LIFNode(1 / (1 - DECAY), decay_input=False, surrogate_function=surrogate.ATan(), detach_reset=True)

    def jelly(current: Tensor, voltage: Tensor) -> tuple[Tensor, Tensor]:
        node.v = voltage
        return node(current), node.v

    yield "SpikingJelly", jelly
    if importlib.util.find_spec("norse"):
        from norse.torch.functional import lif_box

        settings = lif_box.LIFBoxParameters(tau_mem_inv=torch.tensor(1 - DECAY))

        def norse(current: Tensor, voltage: Tensor) -> tuple[Tensor, Tensor]:
            state = lif_box.LIFBoxFeedForwardState(voltage)
            spikes, state = lif_box.lif_box_feed_forward_step(current / (1 - DECAY), state, settings, dt=1.0)
            return spikes, state.v

        yield "Norse", norse


def looped(layer: cs.LIF, step: Step, compiled: bool) -> Callable[[Tensor], Tensor]:
    """The input's product is taken for all steps at once. The compiler gets ten steps at a time."""

    def some(currents: Tensor, recurrent: Tensor, s: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        kept = []
        for current in currents.unbind():
            s, u = step(torch.addmm(current, s, recurrent.T), u)
            kept.append(s)
        return torch.stack(kept), s, u

    advance: Any = torch.compile(some, dynamic=False) if compiled else some

    def run(x: Tensor) -> Tensor:
        currents, kept = x @ layer.input_weight.T, []
        s, u = (torch.zeros_like(currents[0], requires_grad=True) for _ in range(2))
        for part in currents.split(UNROLLED if compiled else len(x)):
            spikes, s, u = advance(part, layer.recurrent_weight, s, u)
            kept.append(spikes)
        return torch.cat(kept) if compiled else kept[0]

    return run


def train(model: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor) -> None:
    model(x).backward(weights)


def _in_torch(layer: cs.LIF, x: Tensor, weights: Tensor) -> dict[str, Callable[[Tensor], Tensor]]:
    models = {}
    torch.compiler.reset()
    for name, step in peers():
        models[name] = looped(layer, step, False)
        try:
            train(compiled := looped(layer, step, True), x, weights)
            models[f"{name}, compiled"] = compiled
        except Exception as error:
            print(f"{name} does not compile: {type(error).__name__}")
    return models


def _recurrent(make: Callable[..., Any], steps: int, batch: int, K: int, N: int, slow: bool = False) -> None:
    layer = make(K, N, recurrent=True)
    x, weights = torch.randn(steps, batch, K), torch.randn(steps, batch, N)
    models = {"convexsnn": lambda x: layer(x)[0], **(_in_torch(layer, x, weights) if slow else {})}
    scanned = Scanned(layer, x, weights)
    runners = {name: partial(train, model, x, weights) for name, model in models.items()}
    times = race({**runners, "JAX scan": scanned.fastest()}, 5 if slow else 40)
    ours, spikes = layer(x)[0], {name: model(x) for name, model in models.items()}
    spikes["JAX scan"], gradient = (torch.tensor(np.asarray(value)) for value in scanned.results())
    same = {name: f"{float((theirs == ours).double().mean()):.3%}" for name, theirs in spikes.items()}
    off = {"JAX scan": relative(gradient, torch.autograd.grad(ours, layer.input_weight, weights)[0])}
    title = f"(time, batch, K, N) = {steps, batch, K, N}, {ours.mean().item():.0%} firing"
    standings(title, times, same_spikes=same, gradient_differs_by=off)


def recurrent() -> None:
    for size in SIZES:
        _recurrent(partial(cs.LIF, decay=DECAY), *size)


def adaptive() -> None:
    """Both sides take the gradients of the decay and of the constants of adaptation too."""
    for size in SIZES:
        _recurrent(partial(cs.LIF, decay=DECAY, adaptation=True, learn_decay=True), *size)


def izhikevich() -> None:
    """Rounding differs, and the neurons are chaotic, so late spikes and the gradient agree less well than a LIF's."""
    for size in SIZES:
        _recurrent(partial(cs.Population, cs.cells.Izhikevich()), *size)


def slower_peers() -> None:
    for size in SIZES:
        _recurrent(partial(cs.LIF, decay=DECAY), *size, slow=True)


def partitions() -> None:
    def row(steps: int, neurons: int) -> tuple[object, ...]:
        layer, projection = cs.LIF(4, neurons, recurrent=True), torch.randn(steps, 4, 2)
        run = partial(cs.geometry.partition, layer, projection, ((-2, 2), (-2, 2)))
        time, regions = race({"": run}, 2)[""], len(run())
        return steps, neurons, f"{regions:,}", duration(time), duration(time / (regions * steps * neurons))

    header = ["steps", "neurons", "regions", "time", "a region, step and neuron"]
    table("Partitions", header, (row(*size) for size in ((5, 20), (10, 20), (10, 40), (20, 40))))


if __name__ == "__main__":
    start(__doc__, recurrent, adaptive, izhikevich, slower_peers, partitions)
