"""A torch module for each of NIR's nodes. All are in float64, so that the network is rounded only once."""

from typing import Any

import nir
import numpy as np
import torch
from torch import nn

from convexsnn._arrays import Array
from convexsnn.layers import LIF, Neurons, Readout
from convexsnn.layers.wired import Delay, Scale
from convexsnn.nir._euler import Stepped, array, snapped

_LONGEST_DELAY = 10**6  # steps. Beyond it, dt is surely in another unit than the graph.


def _holding(module: nn.Module, **values: Array | None) -> Any:
    module.double().load_state_dict({k: torch.tensor(v) for k, v in values.items() if v is not None}, strict=False)
    return module


def _collapsed(values: Array) -> Array:
    """Without the axes along which nothing changes, so that it broadcasts to what it was."""
    for axis in range(values.ndim):
        if (values == (first := values.take([0], axis))).all():
            values = first
    while values.shape[:1] == (1,):
        values = values[0, ...]
    return values


def scale(factor: Array | float = 1.0, shift: Array | float = 0.0) -> Scale:
    factors, shifts = np.broadcast_arrays(_collapsed(np.asarray(factor)), _collapsed(np.asarray(shift)))
    return _holding(Scale(factors.shape), scale=factors, shift=shifts)


def _whole(node: Any, field: str, axes: int) -> Any:
    values = array(node, field)
    if values.size not in (1, axes) or (values % 1).any() or (values < (field != "padding")).any():
        raise ValueError(f"its {field} must be {axes} valid whole number(s), got {values}")
    return tuple(int(value) for value in np.broadcast_to(values.ravel(), axes))


def _bias(node: Any, outputs: int) -> Array | None:
    if getattr(node, "bias", None) is None:
        return None
    if (bias := array(node, "bias")).size not in (1, outputs):
        raise ValueError(f"its bias must have {outputs} entries, got shape {bias.shape}")
    return np.broadcast_to(bias.ravel(), outputs)


def _weight(node: Any, axes: int) -> Array:
    if (weight := array(node, "weight")).ndim != axes:
        raise ValueError(f"its weight must have {axes} axes, got shape {weight.shape}")
    return weight


def _linear(node: Any) -> nn.Module:
    weight = _weight(node, 2)
    outputs, inputs = weight.shape
    bias = _bias(node, outputs)
    return _holding(nn.Linear(inputs, outputs, bias is not None), weight=weight, bias=bias)


def _convolution(node: Any, axes: int) -> nn.Module:
    weight, (groups,) = _weight(node, 2 + axes), _whole(node, "groups", 1)
    outputs, inputs, *kernel = weight.shape
    bias, kind = _bias(node, outputs), nn.Conv1d if axes == 1 else nn.Conv2d
    options: dict[str, Any] = {
        "kernel_size": tuple(kernel),
        "stride": _whole(node, "stride", axes),
        "padding": node.padding if isinstance(node.padding, str) else _whole(node, "padding", axes),
        "dilation": _whole(node, "dilation", axes),
    }
    return _holding(
        kind(inputs * groups, outputs, groups=groups, bias=bias is not None, **options), weight=weight, bias=bias
    )


def _delay(node: Any, dt: float) -> nn.Module:
    steps = _collapsed(array(node, "delay")) / dt
    whole = np.asarray(np.round(steps))
    if (snapped(steps, whole) != whole).any() or whole.min() < 0 or whole.max() > _LONGEST_DELAY:
        raise ValueError(
            f"its delay must be a whole number of steps of dt={dt:g}, from 0 to {_LONGEST_DELAY:,}, "
            f"but it is {steps.min():g} to {steps.max():g} steps"
        )
    return _holding(Delay(whole.shape, int(whole.max())), steps=whole.astype(np.int64))


def stateless_or_delay(node: Any, dt: float, batch_axes: int) -> nn.Module:
    """``batch_axes`` is how many of those the graph counts among its shapes."""
    if isinstance(node, (nir.Affine, nir.Linear)):
        return _linear(node)
    if isinstance(node, (nir.Conv1d, nir.Conv2d)):
        return _convolution(node, 1 if isinstance(node, nir.Conv1d) else 2)
    if isinstance(node, (nir.AvgPool2d, nir.SumPool2d)):
        window = {field: _whole(node, field, 2) for field in ("kernel_size", "stride", "padding")}
        return nn.AvgPool2d(**window, divisor_override=1 if isinstance(node, nir.SumPool2d) else None)
    if isinstance(node, nir.Flatten):
        ends = (int(array(node, field).item()) for field in ("start_dim", "end_dim"))
        return nn.Flatten(*(end if end < 0 else max(end - batch_axes, 0) + 1 for end in ends))
    if isinstance(node, nir.Scale):
        return scale(array(node, "scale"))
    if isinstance(node, nir.Delay):
        return _delay(node, dt)
    raise ValueError("convexsnn has no such node")


def _constants(neurons: Stepped) -> dict[str, Any]:
    given = {name: getattr(neurons, name) for name in ("decay", "synapse", "threshold", "reset_voltage")}
    tensors = {name: torch.tensor(_collapsed(np.asarray(v))) for name, v in given.items() if v is not None}
    return {**tensors, "dtype": torch.float64}


def without_weights(neurons: Stepped) -> Neurons:
    """The gain is left to the caller."""
    constants = _constants(neurons)
    return Neurons(threshold=constants.pop("threshold", None), **constants)


def is_a_row(neurons: Stepped) -> bool:
    return all(value is None or _collapsed(np.asarray(value)).ndim <= 1 for value in neurons)


def with_weights(neurons: Stepped, incoming: nn.Linear | None, recurrent: nn.Linear | None) -> LIF | Readout:
    """One fused layer, whose weights take in the gain. It needs one of the two, and only a LIF can be recurrent."""
    linears = [linear for linear in (incoming, recurrent) if linear is not None]
    N, constants = linears[0].out_features, _constants(neurons)
    gain = torch.tensor(_collapsed(np.asarray(neurons.gain))).expand(N)
    average = neurons.threshold is None and bool((neurons.decay < 1).all())
    if average:
        gain = gain / (1 - constants["decay"])
    weight = torch.eye(N, dtype=torch.float64) if incoming is None else incoming.weight
    weights = {"input_weight": gain[:, None] * weight}
    if recurrent is not None:
        weights["recurrent_weight"] = gain[:, None] * recurrent.weight
    if biases := [linear.bias for linear in linears if linear.bias is not None]:
        weights["bias"] = gain * sum(biases)
    layer: LIF | Readout
    if neurons.threshold is None:
        layer = Readout(weight.shape[1], N, average=average, bias=bool(biases), **constants)
    else:
        layer = LIF(weight.shape[1], N, recurrent=recurrent is not None, bias=bool(biases), **constants)
    layer.load_state_dict(weights, strict=False)
    return layer
