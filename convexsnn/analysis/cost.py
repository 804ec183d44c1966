"""What a model's call would cost on hardware that works only where there is a spike."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from convexsnn.analysis._watching import Call, fires_in_steps, modules_of, watch
from convexsnn.layers import (
    LIF,
    Cell,
    ConvexSNN,
    DaleSNN,
    DynamicSNN,
    InTime,
    LearnedDelay,
    Neurons,
    Population,
    Readout,
)
from convexsnn.layers.in_time import clocked
from convexsnn.layers.pieces import Pieces

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_WITHOUT_SYNAPSES = (
    Pieces,  # which count with their network
    nn.Embedding,
    nn.LayerNorm,
    nn.RMSNorm,
    Cell,
    LearnedDelay,
    nn.utils.parametrize.ParametrizationList,
)
_SENDERS_AT_ONCE = 1024  # columns of a convex layer's N × N connections that are written out together


class Operations(NamedTuple):
    """One layer's, summed over all items and steps of the call. A weight or an input that is 0 costs nothing."""

    spikes: int = 0
    synaptic_operations: int = 0  # additions of a weight, where all inputs are 0, 1 or -1
    multiply_accumulates: int = 0  # products with a weight, where they are not
    dense: int = 0  # the products that it would take if no zero were skipped


def _sum(*parts: Operations) -> Operations:
    return Operations._make(map(sum, zip(Operations(), *parts, strict=True)))


def _by_kind(x: Tensor, effective: Tensor, dense: Tensor | int) -> Operations:
    kind = "synaptic_operations" if ((x == 0) | (x.abs() == 1)).all() else "multiply_accumulates"
    return Operations(**{kind: int(effective)}, dense=int(dense))


def _product(x: Tensor, weight: Tensor) -> Operations:
    """Of ``x @ weight.T``."""
    rows = x.reshape(-1, weight.shape[1])
    return _by_kind(x, (rows.count_nonzero(0) * weight.count_nonzero(0)).sum(), len(rows) * weight.numel())


def _of_linear(call: Call) -> Operations:
    return _product(call.x, call.layer.weight)


def _of_convolution(call: Call) -> Operations:
    """The same convolution counts them, if it is given ones."""
    layer, kind = call.layer, next(kind for kind in _CONVOLUTIONS if isinstance(call.layer, kind))
    names = ("in_channels", "out_channels", "kernel_size", "stride", "padding", "dilation", "groups", "padding_mode")
    options = {name: getattr(layer, name) for name in (*names, *["output_padding"] * layer.transposed)}
    counter = kind(**options, bias=False, device="meta")

    def count(x: Tensor, weight: Tensor) -> Tensor:
        return torch.func.functional_call(counter, {"weight": weight.cpu().double()}, x.cpu().double()).sum()

    dense = count(torch.ones_like(call.x), torch.ones_like(layer.weight))
    return _by_kind(call.x, count(call.x != 0, layer.weight != 0), dense)


def _of_rnn(call: Call) -> Operations:
    x: Any = call.x
    steps = (x.data if isinstance(x, PackedSequence) else x).numel() // call.layer.input_size
    dense = steps * sum(value.numel() for value in call.layer.parameters() if value.dim() == 2)
    return Operations(multiply_accumulates=dense, dense=dense)


def _of_neurons(call: Call) -> Operations:
    layer, x, state, output = call
    parts = [Operations(spikes=int(output.count_nonzero()) * fires_in_steps(layer))]
    if getattr(layer, "input_weight", None) is not None:
        parts.append(_product(x, layer.input_weight))
    if getattr(layer, "recurrent_weight", None) is not None:
        before = state.get("spikes", 0) if isinstance(state, dict) else 0 if state is None else state.spikes
        sent = torch.cat([output.new_zeros(1, *output.shape[1:]) + before, output])[:-1]
        parts.append(_product(sent, layer.recurrent_weight))
    if getattr(layer, "delay_weight", None) is not None:
        line = torch.cat([x.new_zeros(layer.delays, *x.shape[1:]) if state is None else state.inputs.to(x), x])
        for age, weight in enumerate(layer.delay_weight, 1):
            parts.append(_product(line[layer.delays - age : len(line) - age], weight))
    return _sum(*parts)


def _of_trial(call: Call) -> Operations:
    layer, settle = call.layer, call.layer.settle
    try:
        layer.settle = 0.0  # so that the rates count the first spikes too
        spikes = (layer.rates(call.x).reshape(-1, layer.num_neurons).cpu().double() * layer.duration).sum(0).round()
    finally:
        layer.settle = settle
    return _of_spikes(layer, call.x, spikes)


def _of_run(call: Call) -> Operations:
    layer = clocked(call.layer)
    assert layer is not None
    run = layer.simulate(call.x, call.state, record="events")
    assert run.events is not None
    found = _of_spikes(layer, call.x, run.events[:, 2].bincount(minlength=layer.num_neurons).cpu().double())
    if not isinstance(layer, DynamicSNN):
        return found
    if layer.pieces is not None:  # every piece has some share at every step
        ones = run.readout.new_ones(1).expand(*run.readout.shape[:2], layer.pieces.weight.shape[2])
        found = _sum(found, _product(ones, (layer.pieces.weight + layer.pieces.shared).flatten(0, 1)))
    return _sum(found, _product(run.readout, layer.feedback_weight))


def _of_spikes(layer: ConvexSNN | DaleSNN | DynamicSNN, x: Tensor, spikes: Tensor) -> Operations:
    """Of the input, and of so many spikes of each neuron."""
    encoder, decoder, operations = layer.encoder.cpu(), layer.decoder.cpu(), 0
    for senders in spikes.nonzero().flatten().split(_SENDERS_AT_ONCE):
        jumps = decoder[:, senders]
        operations += int(spikes[senders] @ ((encoder @ jumps).count_nonzero(0) + jumps.count_nonzero(0)).double())
    total = int(spikes.sum())
    from_spikes = Operations(total, operations, dense=total * (layer.num_neurons + len(decoder)))
    return _sum(_product(x, layer.forward_weight), from_spikes)


_COUNTERS: dict[Any, Callable[[Call], Operations]] = {
    nn.Linear: _of_linear,
    _CONVOLUTIONS: _of_convolution,
    (nn.RNNBase, nn.RNNCellBase): _of_rnn,
    (LIF, Neurons, Readout, Population): _of_neurons,
    (ConvexSNN, DaleSNN): _of_trial,
    (InTime, DynamicSNN): _of_run,
}


def operations(model: nn.Module, x: Tensor) -> dict[str, Operations]:
    """Call ``model(x)``, and count each layer's spikes and operations, as NeuroBench does. Biases are left out.

    It knows this library's layers, and torch's linear, convolutional and recurrent ones, of which the last count as
    dense. It warns of any other layer that has a matrix of weights. The model runs in evaluation mode.

    A ``ConvexSNN`` or a ``DaleSNN`` multiplies its input once a trial, and each spike of the trial then reaches the
    neurons and the readouts that it is connected to. With ``tolerance`` or ``polish``, the spikes are not those that
    were simulated: they are what the layer's ``rates`` come to in its ``duration``, and so hold for its own ``jump``.
    In time, such a layer multiplies its input at each step, and a ``DynamicSNN`` its readout and its pieces too.

    Returns:
        An entry for each layer that was called, by its name in ``named_modules``. That of the model itself is "".
    """
    found: dict[str, Operations] = {}
    notes: dict[nn.Module, Callable[[Call], None]] = {}
    unknown = []

    def note(name: str, count: Callable[[Call], Operations], call: Call) -> None:
        found[name] = _sum(found.get(name, Operations()), count(call))

    for name, module in modules_of(model).items():
        if count := next((count for kinds, count in _COUNTERS.items() if isinstance(module, kinds)), None):
            notes[module] = partial(note, name, count)
        elif not isinstance(module, _WITHOUT_SYNAPSES) and any(p.dim() > 1 for p in module.parameters(recurse=False)):
            unknown.append(f"{name or 'the model'} ({type(module).__name__})")
    if unknown:
        warnings.warn(f"operations cannot count the own weights of {', '.join(unknown)}", stacklevel=2)
    watch(model, x, notes)
    return found
