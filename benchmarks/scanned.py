"""The recurrent LIF layer as one jitted ``jax.lax.scan``, forward and backward."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from common import race
from torch import Tensor

import convexsnn as cs


@jax.custom_jvp
def spike(margin: Any) -> Any:
    return (margin > 0).astype(margin.dtype)


@spike.defjvp
def _arctan(primals: Any, tangents: Any) -> Any:
    (margin,), (change,) = primals, tangents
    return spike(margin), change / (1 + (jnp.pi * margin) ** 2)


def _plain_step(constants: Any, state: Any, current: Any) -> Any:
    u, s = state
    u = constants["decay"] * (1 - jax.lax.stop_gradient(s)) * u + current + s @ constants["recurrent_weight"].T
    s = spike(u - 1)
    return (u, s), s


def _adaptive_step(constants: Any, state: Any, current: Any) -> Any:
    u, w, s = state
    decay, rate = constants["decay"], constants["rate"]
    after_reset = (1 - jax.lax.stop_gradient(s)) * u
    w = w + rate * (constants["coupling"] * after_reset + constants["jump"] * s - w)
    u = decay * after_reset + (1 - decay) * (current + s @ constants["recurrent_weight"].T - w)
    s = spike(u - 1)
    return (u, w, s), s


@partial(jax.jit, static_argnames="unroll")
def _both_passes(learned: Any, fixed: Any, x: Any, cotangent: Any, unroll: int) -> Any:
    step, variables = (_adaptive_step, 3) if "rate" in learned else (_plain_step, 2)

    def forward(learned: Any) -> Any:
        currents = x @ learned["input_weight"].T
        rest = (jnp.zeros_like(currents[0]),) * variables
        return jax.lax.scan(partial(step, learned | fixed), rest, currents, unroll=unroll)[1]

    spikes, pull_back = jax.vjp(forward, learned)
    return spikes, pull_back(cotangent)


class ScannedLIF:
    """A layer with a hard, detached reset and a threshold of 1. Its data are converted once, outside the timing."""

    def __init__(self, layer: cs.LIF, x: Tensor, cotangent: Tensor) -> None:
        def converted(value: Any) -> Any:
            return jnp.asarray(value.detach().cpu().numpy())

        learned: dict[str, Any] = {"input_weight": layer.input_weight, "recurrent_weight": layer.recurrent_weight}
        fixed: dict[str, Any] = {}
        (learned if layer.raw_decay.requires_grad else fixed)["decay"] = layer.decay
        if (adaptation := layer.adaptation) is not None:
            learned.update(rate=1 - (-1 / adaptation.time).exp(), coupling=adaptation.coupling, jump=adaptation.jump)
        self.arguments = jax.tree.map(converted, (learned, fixed, x, cotangent))

    def run(self, unroll: int) -> Any:
        return jax.block_until_ready(_both_passes(*self.arguments, unroll=unroll))

    def fastest(self) -> Callable[[], Any]:
        runners = {str(unroll): partial(self.run, unroll) for unroll in (1, 2, 5, 10)}
        times = race(runners, 5)
        return runners[min(times, key=times.__getitem__)]

    def results(self) -> tuple[Any, Any]:
        """The spikes, and the gradient of the input weights."""
        spikes, (gradients,) = self.run(1)
        return spikes, gradients["input_weight"]
