"""The second release's ops of ``LIF``, ``Neurons`` and ``Readout``, for the programs that were exported with it.

Their state is (batch, parts · N), with the parts: the voltage, its imaginary part, the current and the adaptation.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn.kernels.cells.leaky import ADAPTATION_ROWS, CONSTANTS, RESETS, Leaky, variables_for
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.ops import define, finite, neurons, schemas


class Stored(NamedTuple):
    x: Tensor
    input_weight: Tensor | None
    bias: Tensor | None
    recurrent_weight: Tensor | None
    raw_decay: Tensor
    phase: Tensor | None
    threshold: Tensor
    raw_synapse: Tensor | None
    raw_adaptation: Tensor | None
    adaptation_range: Tensor | None
    reset_voltage: Tensor | None
    state: Tensor | None
    s: Tensor | None


class Options(NamedTuple):
    reset: int  # its place in RESETS
    detached: bool
    averaged: bool
    kind: int  # these two are a SurrogateCode
    parameter: float
    keep_tape: bool
    recorded: bool  # the tape is read
    backend: str


class _Result(NamedTuple):
    spikes: Tensor
    last: Tensor
    last_s: Tensor
    tape: Tensor  # the state after each step, (time, batch, parts, N)


_INPUTS = [("", Stored), ("", Options)]


def _run(stored: Stored, options: Options) -> _Result:
    given = neurons.Input(stored.x, stored.input_weight, stored.recurrent_weight)
    N = stored.x.shape[-1] if stored.input_weight is None else stored.input_weight.shape[0]
    constants = {name: value for name in (*CONSTANTS, "bias") if (value := getattr(stored, name)) is not None}
    if options.averaged:  # then the state had a current even without a synapse
        constants.setdefault("raw_synapse", stored.x.new_zeros(N))
    variables, state = variables_for(constants), None
    parts = [name for name in ("voltage", "imaginary", "current", "adaptation") if name in variables]
    if stored.state is not None and stored.s is not None:
        named = dict(zip(parts, stored.state.unflatten(1, (len(parts), -1)).unbind(1), strict=True))
        state = torch.stack([named.get(name, stored.s) for name in variables])
    leaky = Leaky(RESETS[options.reset], options.detached, options.averaged)
    neuron = neurons.leaky(leaky, SurrogateCode(options.kind, options.parameter).decode(), constants, (N,), given)
    places = tuple(variables.index(name) for name in parts)
    out = neurons.run(given, neuron, state, places if options.keep_tape else (), neurons.Settings(options.backend))
    last = torch.cat([out.last[place] for place in places], dim=1)
    tape = out.recorded.permute(1, 2, 0, 3) if options.keep_tape else last.new_empty(0, len(last), len(parts), N)
    return _Result(out.output, last, out.last[-1], tape.contiguous())


@define.composite("lif", schemas.schema(_INPUTS, _Result))
def lif(*flat: Any) -> tuple[Tensor, ...]:
    return tuple(_run(*schemas.grouped(flat, Stored, Options)))


class _Backward(NamedTuple):
    grad_spikes: Tensor | None
    grad_last: Tensor | None
    grad_last_s: Tensor | None
    grad_tape: Tensor | None
    tape: Tensor
    wants_x: bool


class _Gradients(NamedTuple):
    """What is absent has length 0."""

    x: Tensor
    input_weight: Tensor
    bias: Tensor
    recurrent_weight: Tensor
    constants: Tensor  # of the decay, the phase and the threshold; and with a current, of the synapse and adaptation
    state: Tensor
    s: Tensor


@define.composite("lif_backward", schemas.schema([("", _Backward), *_INPUTS], _Gradients))
def _backward(*flat: Any) -> tuple[Tensor, ...]:
    (*grads, _, wants_x), stored, options = schemas.grouped(flat, _Backward, Stored, Options)
    given = {name: value for name, value in stored._asdict().items() if value is not None and (wants_x or name != "x")}
    results, pull_back, *_ = torch.func.vjp(lambda tensors: _run(stored._replace(**tensors), options), given)
    seeds = (torch.zeros_like(value) if grad is None else grad for value, grad in zip(results, grads, strict=True))
    (found,) = pull_back(_Result._make(seeds))
    zeros = torch.zeros_like(stored.threshold)
    rows = [found.get(name, zeros) for name in ("raw_decay", "phase", "threshold")]
    if options.averaged or stored.raw_synapse is not None:
        rows += [found.get("raw_synapse", zeros), found.get("raw_adaptation", zeros.expand(ADAPTATION_ROWS, -1))]
    found["constants"] = torch.vstack(rows)
    return tuple(found.get(name, zeros[:0]) for name in _Gradients._fields)


class _Value(NamedTuple):
    value: Tensor


@define.composite("lif_check", schemas.schema([("last_", _Value), ("", Stored)], _Value))
def _checked_zero(last: Tensor, *flat: Any) -> Tensor:
    """It followed a plain loop, whose last voltage it took."""
    named = {**Stored(*flat)._asdict(), "The voltage": last}
    return sum((finite.zero_if_finite(v, name) for name, v in named.items() if v is not None), last.new_zeros(()))
