"""A recurrent layer of LIF or Izhikevich neurons as one jitted ``jax.lax.scan``, forward and backward."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import torch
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


def _izhikevich_step(constants: Any, state: Any, current: Any) -> Any:
    (v, u, s), dt = state, constants["dt"]
    flow = 0.04 * v**2 + 5 * v + 140 - u + (current + s @ constants["recurrent_weight"].T)
    v, u = v + dt * flow, u + dt * constants["a"] * (constants["b"] * v - u)
    s = spike((v - 30) / 95)
    return (jnp.where(s > 0, constants["c"], v), u + constants["d"] * jax.lax.stop_gradient(s), s), s


def _model(constants: Any) -> Any:
    """The step, and the state at rest."""
    if "dt" in constants:
        return _izhikevich_step, (-65, -65 * constants["b"], 0)
    return (_adaptive_step, (0, 0, 0)) if "rate" in constants else (_plain_step, (0, 0))


@partial(jax.jit, static_argnames="unroll")
def _both_passes(learned: Any, fixed: Any, x: Any, cotangent: Any, unroll: int) -> Any:
    def forward(learned: Any) -> Any:
        currents = x @ learned["input_weight"].T
        step, resting = _model(learned | fixed)
        rest = tuple(jnp.zeros_like(currents[0]) + value for value in resting)
        return jax.lax.scan(partial(step, learned | fixed), rest, currents, unroll=unroll)[1]

    spikes, pull_back = jax.vjp(forward, learned)
    return spikes, pull_back(cotangent)


class Scanned:
    """A LIF has a hard, detached reset and a threshold of 1. The data are converted once, outside the timing."""

    def __init__(self, layer: Any, x: Tensor, cotangent: Tensor) -> None:
        def converted(value: Any) -> Any:
            return jnp.asarray(value.detach().cpu().numpy())

        learned: dict[str, Any] = {"input_weight": layer.input_weight, "recurrent_weight": layer.recurrent_weight}
        fixed: dict[str, Any] = {}
        if isinstance(layer, cs.Population):
            fixed.update(layer.cell.named_buffers(), dt=torch.tensor(layer.cell.dt))
        else:
            (learned if layer.raw_decay.requires_grad else fixed)["decay"] = layer.decay
        if (adaptation := getattr(layer, "adaptation", None)) is not None:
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
