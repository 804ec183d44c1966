"""Pair-based spike-timing-dependent plasticity."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.layers import LIF, LIFState
from convexsnn.plasticity._rule import LocalRule, Schedule, assign, sum_over_ranks, value_at


class STDP(LocalRule):
    """Strengthen a synapse when its input comes before a spike, and weaken it when it comes after.

    Every pair counts, through traces: a neuron's spike k steps after a synapse's input adds
    ``potentiation · exp(-k / tau_pre)``, and one k steps before it takes ``depression · exp(-k / tau_post)``.
    Input in the same step counts as before, since it can cause the spike; a recurrent spike in the same
    step cannot, and counts as neither. A step applies ``lr`` times the mean over the observed sequences.

    Args:
        lr: a number, or a function of the step count.
        tau_pre: in time steps, as is ``tau_post``.
        bounds: the weights are clamped to these after each step.
        weights: any of "recurrent" and "input". By default, all that the layer has. Delayed input weights
            follow the input as it arrives.
    """

    def __init__(
        self,
        layer: LIF,
        lr: Schedule = 0.01,
        *,
        potentiation: float = 1.0,
        depression: float = 1.0,
        tau_pre: float = 2.0,
        tau_post: float = 2.0,
        bounds: tuple[float, float] = (-1.0, 1.0),
        weights: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(layer, LIF):
            raise ValueError(f"layer must be a LIF, such as one of a network's layers; got {type(layer).__name__}")
        value_at("lr", lr, 0)
        _checks.number("potentiation", potentiation)
        _checks.number("depression", depression)
        _checks.number("tau_pre", tau_pre, positive=True)
        _checks.number("tau_post", tau_post, positive=True)
        if len(bounds) != 2 or not bounds[0] <= bounds[1]:
            raise ValueError(f"bounds must be (low, high), got {bounds}")
        present = ("input", "recurrent") if layer.recurrent else ("input",)
        weights = present if weights is None else (weights,) if isinstance(weights, str) else weights
        for name in weights or [""]:
            _checks.choice("weights, for this layer,", name, present)
        self.layer, self.lr, self.bounds = layer, lr, bounds
        self.potentiation, self.depression, self.tau_pre, self.tau_post = potentiation, depression, tau_pre, tau_post
        self._names = [f"{name}_weight" for name in weights] + ["delay_weight"] * (
            "input" in weights and layer.delays > 0
        )
        shapes = {"sequences": (1,), **{name: getattr(layer, name).shape for name in self._names}}
        super().__init__({name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()})

    @torch.no_grad()
    def observe(self, x: Tensor, state: LIFState | None = None) -> tuple[Tensor, LIFState]:
        """Run the layer as ``layer(x, state)`` does, and note the pairs within this call."""
        spikes, last = self.layer(x, state)
        if not spikes.numel():
            return spikes, last
        memory, wide = self._memory_on(x.device), _checks.widest_dtype(x.device)
        post, x = (value.reshape(len(x), -1, value.shape[-1]).to(wide) for value in (spikes, x))
        earlier_post, delays = _trace(post, self.tau_post) - post, self.layer.delays

        def change(pre: Tensor, simultaneous: bool) -> Tensor:
            earlier_pre = _trace(pre, self.tau_pre) - (0 if simultaneous else pre)
            causal, late = (torch.einsum("tbi,tbj->ij", *pair) for pair in ((post, earlier_pre), (earlier_post, pre)))
            return self.potentiation * causal - self.depression * late

        changes = {"sequences": post.new_tensor(post.shape[1])}
        if "recurrent_weight" in memory:
            changes["recurrent_weight"] = change(post, False).fill_diagonal_(0)
        if "input_weight" in memory:
            changes["input_weight"] = change(x, True)
        if "delay_weight" in memory:
            before = x.new_zeros(delays, *x.shape[1:]) if state is None else state.inputs.reshape(delays, *x.shape[1:])
            line = torch.cat([before.to(x), x])
            changes["delay_weight"] = torch.stack(
                [change(line[delays - d :][: len(x)], True) for d in range(1, delays + 1)]
            )
        memory.update({name: memory[name] + value for name, value in changes.items()})
        return spikes, last

    def _apply(self) -> bool:
        memory = self._memory_on(self.layer.input_weight.device)
        sums = {name: sum_over_ranks(value) for name, value in memory.items()}
        if sums["sequences"] == 0:
            return False
        memory.update({name: torch.zeros_like(value) for name, value in sums.items()})
        rate, weights = (
            value_at("lr", self.lr, self.steps) / sums["sequences"],
            {name: getattr(self.layer, name) for name in self._names},
        )
        assign(*((weight, (weight + rate * sums[name]).clamp(*self.bounds)) for name, weight in weights.items()))
        return True


def _trace(events: Tensor, tau: float) -> Tensor:
    """Each step's events plus the earlier ones, faded. Doubling the reach takes log(time) passes."""
    trace, reach = events.clone(), 1
    while reach < len(trace):
        trace[reach:] += math.exp(-reach / tau) * trace[:-reach]
        reach *= 2
    return trace
