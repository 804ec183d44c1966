"""A network's variables in each region of a slice, as affine functions ``(…, 3)`` of its two coordinates."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn._arrays import Array
from convexsnn.kernels.cells import leaky
from convexsnn.layers import LIF, LIFNetwork, Neurons, Stack
from convexsnn.layers.scaling import Affine

_CONSTANT = 2  # the place of the term that does not depend on the coordinates


class _Signal(NamedTuple):
    """What passes between two modules: ``from_spikes @ s + given[t]``, for the spikes s of the last layer so far."""

    from_spikes: Tensor  # (K, neurons)
    given: Tensor  # (time, K, 3)

    def mapped(self, weight: Tensor, bias: Tensor | None) -> "_Signal":
        given = weight @ self.given
        if bias is not None:
            given[..., _CONSTANT] += bias
        return _Signal(weight @ self.from_spikes, given)


def _wide(value: Tensor | None) -> Any:
    return None if value is None else value.detach().cpu().double()


class Layer:
    """The equations of ``kernels.cells.leaky``, with the spikes that the next steps depend on."""

    def __init__(self, layer: LIF | Neurons, signal: _Signal) -> None:
        steps, features, _ = signal.given.shape
        self.recurrent = None
        if isinstance(layer, LIF):
            delayed = [] if layer.delay_weight is None else layer.delay_weight.unbind(0)
            weights, bias = _wide(torch.stack([layer.input_weight, *delayed])), _wide(layer.bias)
            self.recurrent = None if layer.recurrent_weight is None else _wide(layer.recurrent_weight).numpy()
        else:
            weights, bias = torch.eye(features, dtype=torch.float64)[None], None
        self.size = weights.shape[1]
        self.from_spikes, self.drive = (weights @ signal.from_spikes).numpy(), np.zeros((steps, self.size, 3))
        for delay, weight in enumerate(weights[:steps]):
            self.drive[delay:] += (weight @ signal.given[: steps - delay]).numpy()
        if bias is not None:
            self.drive[..., _CONSTANT] += bias.numpy()
        self._read_constants(layer)
        self.u, self.s = np.zeros((1, self.size, 3), self.decay.dtype), np.zeros((1, self.size), bool)
        self.c = np.zeros((1, self.size * (self.synapse is not None), 3))
        self.w = np.zeros((1, self.size * (self.adaptation is not None), 3))
        self.heard = np.zeros((1, len(weights), signal.from_spikes.shape[1]), bool)  # from below, latest first
        self.owner = np.zeros(1, np.int64)  # each present region's row in those five

    def _read_constants(self, layer: LIF | Neurons) -> None:
        def each(value: Tensor) -> Array:
            return np.broadcast_to(value.numpy(), self.size)

        re, *im = map(each, leaky.decay_parts(_wide(layer.raw_decay), _wide(layer.phase)))
        self.decay = re + 1j * im[0] if im else re
        self.threshold, self.reset, self.average = each(_wide(layer.threshold)), layer.reset, layer.average
        self.reset_voltage = None if layer.reset_voltage is None else each(_wide(layer.reset_voltage))
        self.synapse = None if layer.raw_synapse is None else each(leaky.folded(_wide(layer.raw_synapse)))
        self.adaptation = None
        if layer.raw_adaptation is not None:
            self.adaptation = list(
                map(each, leaky.adaptation_within(_wide(layer.raw_adaptation), _wide(layer.adaptation_range)))
            )

    def _after_reset(self, u: Array, s: Array) -> Array:
        if self.reset == "hard":
            u[s] = 0
        elif self.reset == "soft":
            u[..., _CONSTANT] -= self.threshold * s
        if self.reset_voltage is not None:
            u[..., _CONSTANT] += self.reset_voltage * s
        return u

    def _add_input(self, total: Array, t: int, s: Array, below: Array | None) -> None:
        total += self.drive[t]
        if self.recurrent is not None:
            total[..., _CONSTANT] += s @ self.recurrent.T
        if below is not None:
            self.heard = np.concatenate([below[:, None], self.heard[self.owner, :-1]], axis=1)
            total[..., _CONSTANT] += np.tensordot(self.heard, self.from_spikes, axes=([1, 2], [0, 2]))

    def _filtered_input(self, r: Array, t: int, s: Array, below: Array | None) -> Array:
        drive = np.zeros(r.shape) if self.synapse is None else self.synapse[:, None] * self.c[self.owner]
        self._add_input(drive, t, s, below)
        if self.synapse is not None:
            self.c = drive
        if self.adaptation is not None:
            rate, coupling, jump = self.adaptation
            aim, w = coupling[:, None] * r, self.w[self.owner]
            aim[..., _CONSTANT] += jump * s
            self.w = w + rate[:, None] * (aim - w)
            drive = drive - self.w
        return (1 - self.decay[:, None]) * drive if self.average else drive

    def lines(self, t: int, below: Array | None) -> Array:
        """Take step t, and return ``Re u - ϑ``."""
        s = self.s[self.owner]
        u = self._after_reset(self.u[self.owner], s)
        if self.synapse is None and self.adaptation is None:
            u *= self.decay[:, None]
            self._add_input(u, t, s, below)
        else:
            u = self.decay[:, None] * u + self._filtered_input(u, t, s, below)
        if self.reset == "subtract":
            u[..., _CONSTANT] -= self.threshold * s
        self.u, self.s, self.owner = u, s, np.arange(len(u))
        lines = u.real.copy()
        lines[..., _CONSTANT] -= self.threshold
        return lines

    def fired(self, parents: Array, spikes: Array) -> None:
        self.u, self.s, self.owner = self.u[parents], spikes, np.arange(len(spikes))
        self.c, self.w, self.heard = (rows[parents] if rows.size else rows for rows in (self.c, self.w, self.heard))


def _fires(module: nn.Module) -> bool:
    return any(isinstance(inner, (LIF, Neurons)) and inner.threshold is not None for inner in module.modules())


def _flat(net: nn.Module) -> Iterator[nn.Module]:
    if isinstance(net, Stack):
        for module in net:
            yield from _flat(module)
    elif not isinstance(net, nn.Identity) and not (isinstance(net, nn.Dropout) and not (net.training and net.p)):
        yield net


def _modules(net: nn.Module) -> list[nn.Module]:
    """Those that act, up to the last one that fires."""
    if not isinstance(net, (LIF, LIFNetwork, Neurons, Stack)):
        raise ValueError(
            f"net must be a LIF, a LIFNetwork, Neurons or a Stack, got {type(net).__name__}; "
            "for a ConvexSNN use convex_regions"
        )
    modules = list(_flat(net))
    while modules and not _fires(modules[-1]):
        modules.pop()
    if not modules:
        raise ValueError("net has no neurons that fire, and so no partition")
    for module in modules:
        if isinstance(module, nn.Dropout):
            raise ValueError("partition cannot map a Dropout in training mode: call net.eval()")
        neurons = isinstance(module, Neurons) and _fires(module) and len(module.shape) <= 1
        if not neurons and not isinstance(module, (LIF, LIFNetwork, nn.Linear, Affine)):
            raise ValueError(
                f"partition cannot map {type(module).__name__}({module.extra_repr()}) before the last spikes: "
                "only LIF, LIFNetwork, Linear, and Neurons that fire and have one axis"
            )
    return modules


def in_features(net: nn.Module) -> int | str:
    first: Any = _modules(net)[0]
    return "K" if isinstance(first, Neurons) else first.features if isinstance(first, Affine) else first.in_features


def layers_of(net: nn.Module, x: Tensor) -> list[Layer]:
    """For the input ``(time, K, 3)``."""
    for name, value in net.state_dict().items():
        _checks.finite(**{name: value})
    signal, layers = _Signal(x.new_zeros(x.shape[1], 0), x), []

    def fire(module: LIF | Neurons, heard: _Signal) -> _Signal:
        _weights.refresh(module)
        layers.append(Layer(module, heard))
        size = layers[-1].size
        return _Signal(torch.eye(size, dtype=x.dtype), x.new_zeros(len(x), size, 3))

    for module in _modules(net):
        if isinstance(module, LIFNetwork):
            skipped = signal
            if module.skip and layers:
                raise ValueError("partition cannot map a LIFNetwork with skip=True after other spikes")
            for depth, layer in enumerate(module.layers):
                if module.skip and depth:
                    unheard = x.new_zeros(module.in_features, len(signal.from_spikes))
                    signal = _Signal(
                        torch.cat([signal.from_spikes, unheard]), torch.cat([signal.given, skipped.given], 1)
                    )
                signal = fire(layer, signal)
        elif isinstance(module, Affine):
            scale = _wide(module.scale)
            signal = signal.mapped(scale.diag(), _wide(module.after) - _wide(module.before) * scale)
        elif isinstance(module, nn.Linear):
            _weights.refresh(module)
            signal = signal.mapped(_wide(module.weight), _wide(module.bias))
        elif isinstance(module, (LIF, Neurons)):
            signal = fire(module, signal)
    return layers
