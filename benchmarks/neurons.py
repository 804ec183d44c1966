"""``Neurons`` on a convolution's output, forward plus backward, against snnTorch and SpikingJelly."""

from collections.abc import Callable
from functools import partial

import snntorch
import torch
from common import peak_megabytes, race, relative, standings, start
from spikingjelly.activation_based import neuron, surrogate
from torch import Tensor

import convexsnn as cs
from convexsnn.kernels import buffers

DECAY, SHAPE = 0.9, (25, 32, 16, 28, 28)
Model = Callable[[Tensor], Tensor]


def _snntorch() -> Model:
    leaky = snntorch.Leaky(DECAY, reset_mechanism="zero", spike_grad=snntorch.surrogate.atan())

    def run(x: Tensor) -> Tensor:
        voltage, kept = torch.zeros_like(x[0]), []
        for current in x.unbind():
            spikes, voltage = leaky(current, voltage)
            kept.append(spikes)
        return torch.stack(kept)

    return run


def _spikingjelly(stepwise: bool) -> Model:
    """Its multi-step mode indexes the input, and the gradient of each index is as large as all of it."""
    options = {"decay_input": False, "detach_reset": True, "step_mode": "s" if stepwise else "m"}
    node = neuron.LIFNode(1 / (1 - DECAY), surrogate_function=surrogate.ATan(), **options)

    def run(x: Tensor) -> Tensor:
        spikes = torch.stack([node(current) for current in x.unbind()]) if stepwise else node(x)
        node.reset()
        return spikes

    return run


def _gradient(model: Model, x: Tensor, weights: Tensor) -> Tensor:
    return torch.autograd.grad(model(x), x, weights)[0]


def _race(title: str, peers: dict[str, Model]) -> None:
    x, weights, ours = torch.randn(SHAPE, requires_grad=True), torch.randn(SHAPE), cs.Neurons(decay=DECAY)
    models = {"convexsnn": lambda x: ours(x)[0], **peers}
    runners = {name: partial(_gradient, model, x, weights) for name, model in models.items()}
    times = race(runners)
    spikes, gradient = ours(x)[0], runners["convexsnn"]()
    same = {name: f"{float((model(x) == spikes).double().mean()):.3%}" for name, model in peers.items()}
    off = {name: relative(runners[name](), gradient) for name in peers}
    del spikes, gradient
    buffers._spare.clear()  # memory that we keep from earlier calls must count too
    memory = {name: round(peak_megabytes(run)) for name, run in runners.items()}
    standings(f"{title}, {SHAPE}", times, peak_megabytes=memory, same_spikes=same, gradient_differs_by=off)


def eager() -> None:
    peers = {"snnTorch": _snntorch(), "SpikingJelly": _spikingjelly(False), "and step by step": _spikingjelly(True)}
    _race("As their manuals run them", peers)


def compiled() -> None:
    peers = {"snnTorch": _snntorch(), "SpikingJelly": _spikingjelly(True)}
    _race("All steps in one compiled graph", {name: torch.compile(run, dynamic=False) for name, run in peers.items()})


if __name__ == "__main__":
    start(__doc__, eager, compiled)
