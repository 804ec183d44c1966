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


@partial(jax.jit, static_argnames="unroll")
def _both_passes(weights: Any, decay: Any, x: Any, cotangent: Any, unroll: int) -> Any:
    def forward(input_weight: Any, recurrent_weight: Any) -> Any:
        def step(state: Any, current: Any) -> Any:
            u, s = state
            u = decay * (1 - jax.lax.stop_gradient(s)) * u + current + s @ recurrent_weight.T
            s = spike(u - 1)
            return (u, s), s

        currents = x @ input_weight.T
        rest = jnp.zeros_like(currents[0])
        return jax.lax.scan(step, (rest, rest), currents, unroll=unroll)[1]

    spikes, pull_back = jax.vjp(forward, *weights)
    return spikes, pull_back(cotangent)


class ScannedLIF:
    """A layer with a hard, detached reset and a threshold of 1. Its data are converted once, outside the timing."""

    def __init__(self, layer: cs.LIF, x: Tensor, cotangent: Tensor) -> None:
        def converted(value: Any) -> Any:
            return jnp.asarray(value.detach().cpu().numpy())

        weights = (converted(layer.input_weight), converted(layer.recurrent_weight))
        self.arguments = (weights, converted(layer.decay), converted(x), converted(cotangent))

    def run(self, unroll: int) -> Any:
        return jax.block_until_ready(_both_passes(*self.arguments, unroll=unroll))

    def fastest(self) -> Callable[[], Any]:
        runners = {str(unroll): partial(self.run, unroll) for unroll in (1, 2, 5, 10)}
        times = race(runners, 5)
        return runners[min(times, key=times.__getitem__)]

    def results(self) -> tuple[Any, Any]:
        """The spikes, and the gradient of the input weights."""
        spikes, (input_gradient, _) = self.run(1)
        return spikes, input_gradient
