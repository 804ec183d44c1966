"""Pair-based spike-timing-dependent plasticity."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn._distributed import sum_over_ranks
from convexsnn.layers import LIF
from convexsnn.plasticity._rule import LocalRule, Schedule, value_at
from convexsnn.plasticity._streams import LayerState, Streams, fingerprint


class _Carry(NamedTuple):
    """Where a piece of each sequence ended, ``(items, ·)``. It is stored as one tensor."""

    counted: Tensor  # 1 if the sequence is already in the mean that the next step takes
    state: Tensor  # its fingerprint
    post: Tensor  # the trace of the spikes, with tau_post
    pre: Tensor  # the traces of what reaches the synapses, with tau_pre: the spikes, then the input at each delay


class STDP(LocalRule):
    """Strengthen a synapse when its input comes before a spike, and weaken it when it comes after.

    Every pair counts, through traces: a neuron's spike k steps after a synapse's input adds
    ``potentiation · exp(-k / tau_pre)``, and one k steps before it takes ``depression · exp(-k / tau_post)``.
    Input in the same step counts as before, since it can cause the spike; a recurrent spike in the same
    step cannot, and counts as neither. A step applies ``lr`` times the mean over the observed sequences.
    A sequence may come in pieces, each with the state that ``observe`` returned for the one before.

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
        for name in self._names:
            _weights.free_entries(layer, name)  # refuses a weight that cannot be written
        shapes = {"sequences": (1,), **{name: getattr(layer, name).shape for name in self._names}}
        shapes["carry"] = (0, sum(self._carry_widths()))  # of the last call, for a copy of its state
        super().__init__({name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}, ("carry",))
        self._streams = Streams()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle may lack what is carried between pieces."""
        vars(self).update(state, _streams=Streams(), _growing=("carry",))
        self._memory.setdefault("carry", torch.zeros(0, sum(self._carry_widths()), dtype=torch.float64))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from what ``state_dict`` gave."""
        super().load_state_dict({"carry": self._memory["carry"][:0], **state})
        self._streams = Streams()

    @torch.no_grad()
    def observe(self, x: Tensor, state: LayerState | None = None) -> tuple[Tensor, LayerState]:
        """Run the layer as ``layer(x, state)`` does, and note the pairs, with those that began in earlier pieces."""
        spikes, last = self.layer(x, state)
        memory, wide = self._memory_on(x.device), _checks.widest_dtype(x.device)
        carry = self._carried_to(state, items=math.prod(x.shape[1:-1]))
        if spikes.numel():
            post, x = (value.reshape(len(x), -1, value.shape[-1]).to(wide) for value in (spikes, x))
            pre = torch.cat([post, *self._arrivals(x, state)], dim=2)
            post_trace, pre_trace = _trace(post, self.tau_post, carry.post), _trace(pre, self.tau_pre, carry.pre)
            changes = self._changes(post, post_trace, pre, pre_trace)
            memory.update({name: memory[name] + changes[name] for name in self._names})
            memory["sequences"] = memory["sequences"] + (1 - carry.counted).sum()
            carry = _Carry(torch.ones_like(carry.counted), carry.state, post_trace[-1], pre_trace[-1])
        memory["carry"] = torch.cat(carry._replace(state=fingerprint(last).to(wide)), dim=1)
        self._streams.keep(last, memory["carry"])
        return spikes, last

    def _carry_widths(self) -> tuple[int, int, int, int]:
        N, inputs = self.layer.num_neurons, self.layer.in_features * (1 + self.layer.delays)
        return 1, 3 * N, N, N + inputs * ("input_weight" in self._names)

    def _carried_to(self, state: LayerState | None, items: int) -> _Carry:
        """Zero for each item that does not go on from where ``observe`` left it, as after a reset."""
        latest, widths = self._memory["carry"], list(self._carry_widths())
        kept = None if state is None else self._streams.find(state)
        kept = latest if kept is None else kept.to(latest)
        if state is None or len(kept) != items:
            return _Carry(*latest.new_zeros(items, sum(widths)).split(widths, dim=1))
        goes_on = (_Carry(*kept.split(widths, dim=1)).state == fingerprint(state).to(kept)).all(1, keepdim=True)
        return _Carry(*(kept * goes_on).split(widths, dim=1))

    def _arrivals(self, x: Tensor, state: LayerState | None) -> list[Tensor]:
        """The input as it reaches the synapses of each delay, from 0 on, if those learn."""
        if "input_weight" not in self._names:
            return []
        delays = self.layer.delays
        shape, inputs = (delays, *x.shape[1:]), None if state is None else state.inputs
        before = x.new_zeros(shape) if inputs is None else inputs.reshape(shape)
        line = torch.cat([before.to(x), x])
        return [line[delays - delay :][: len(x)] for delay in range(delays + 1)]

    def _changes(self, post: Tensor, post_trace: Tensor, pre: Tensor, pre_trace: Tensor) -> dict[str, Tensor]:
        """The sum over all pairs, for each weight. The arguments are ``(time, items, ·)``."""
        N, K = self.layer.num_neurons, self.layer.in_features

        def over_pairs(sources: slice, causes: Tensor) -> Tensor:
            causal = torch.einsum("tbi,tbj->ij", post, causes)
            late = torch.einsum("tbi,tbj->ij", post_trace - post, pre[..., sources])
            return self.potentiation * causal - self.depression * late

        changes = {}
        if "recurrent_weight" in self._names:
            changes["recurrent_weight"] = over_pairs(slice(N), pre_trace[..., :N] - post).fill_diagonal_(0)
        if "input_weight" in self._names:
            by_delay = over_pairs(slice(N, None), pre_trace[..., N:]).unflatten(1, (-1, K)).movedim(1, 0)
            changes.update(input_weight=by_delay[0], delay_weight=by_delay[1:])
        return changes

    def _apply(self) -> bool:
        _weights.refresh(self.layer)
        memory = self._memory_on(self.layer.input_weight.device)
        sums = {name: sum_over_ranks(memory[name]) for name in ("sequences", *self._names)}
        if sums["sequences"] == 0:
            return False
        memory.update({name: torch.zeros_like(value) for name, value in sums.items()})
        with torch.inference_mode():  # observe may have run in it
            for carry in (memory["carry"], *self._streams.values()):
                _Carry(*carry.split(list(self._carry_widths()), dim=1)).counted.zero_()
        rate = value_at("lr", self.lr, self.steps) / sums["sequences"]
        updates = {name: (getattr(self.layer, name) + rate * sums[name]).clamp(*self.bounds) for name in self._names}
        _weights.assign(self.layer, updates)
        return True


def _trace(events: Tensor, tau: float, before: Tensor) -> Tensor:
    """Each step's events plus the earlier ones and ``before``, faded. Doubling the reach takes log(time) passes."""
    trace, reach = events.clone(), 1
    trace[0] += math.exp(-1 / tau) * before
    while reach < len(trace):
        trace[reach:] += math.exp(-reach / tau) * trace[:-reach]
        reach *= 2
    return trace
