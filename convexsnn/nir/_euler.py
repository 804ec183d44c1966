"""Between NIR's neurons in continuous time and ours in steps, by the forward Euler method."""

from typing import Any, NamedTuple

import nir
import numpy as np
import torch

from convexsnn._arrays import Array

NEURONS = (nir.I, nir.IF, nir.LI, nir.LIF, nir.CubaLI, nir.CubaLIF)
_ROUNDING = 5e-7  # relative: of a few operations on constants that a file holds in float32


class Stepped(NamedTuple):
    """``c ← synapse c + gain I`` and ``u ← decay u + c``, where NIR's voltage is ``u + rest``."""

    decay: Array
    gain: Array
    rest: Array
    synapse: Array | None = None
    threshold: Array | None = None  # of u, as is the next
    reset_voltage: Array | None = None


def array(node: Any, field: str) -> Array:
    """A copy in float64. Some libraries leave tensors in their nodes."""
    value = getattr(node, field)
    values = np.array(value.detach().cpu().double().numpy() if isinstance(value, torch.Tensor) else value)
    if values.dtype.kind not in "biuf" or not values.size or not np.isfinite(values).all():
        raise ValueError(f"its {field} must be finite real numbers")
    return values.astype(np.float64)


def snapped(values: Array, exact: Array | float) -> Array:
    """``exact`` where only rounding is between them."""
    return np.where(np.abs(values - exact) <= _ROUNDING * np.abs(exact), exact, values)


def _share(node: Any, field: str, dt: float) -> Array:
    """dt / τ."""
    tau = array(node, field)
    if (tau <= 0).any():
        raise ValueError(f"its {field} must be positive")
    share = snapped(dt / tau, 1.0)
    if (share > 1).any():
        raise ValueError(f"its {field} of {tau.min():g} is shorter than dt={dt:g}, so a step would overshoot: lower dt")
    return share


def stepped(node: Any, dt: float) -> Stepped:
    if isinstance(node, (nir.I, nir.IF)):
        neurons = Stepped(np.ones(()), array(node, "r") * dt, np.zeros(()))
    elif isinstance(node, (nir.LI, nir.LIF)):
        leak = _share(node, "tau", dt)
        neurons = Stepped(1 - leak, array(node, "r") * leak, array(node, "v_leak"))
    else:
        leak, fading = _share(node, "tau_mem", dt), _share(node, "tau_syn", dt)
        gain = array(node, "r") * leak * array(node, "w_in") * fading
        neurons = Stepped(1 - leak, gain, array(node, "v_leak"), 1 - fading)
    neurons = neurons._replace(gain=snapped(neurons.gain, 1.0))
    if not isinstance(node, (nir.IF, nir.LIF, nir.CubaLIF)):
        return neurons
    reset_voltage = array(node, "v_reset") - neurons.rest
    threshold = array(node, "v_threshold") - neurons.rest
    return neurons._replace(threshold=threshold, reset_voltage=reset_voltage if reset_voltage.any() else None)


def nodes(neurons: Stepped, dt: float) -> list[Any]:
    """A chain that ``stepped`` takes back to the same equations. All arrays have the neurons' shape."""
    firing = {}
    if neurons.threshold is not None:
        reset = neurons.rest if neurons.reset_voltage is None else neurons.reset_voltage + neurons.rest
        firing = {"v_threshold": neurons.threshold + neurons.rest, "v_reset": reset}
    leaks = (neurons.decay < 1).all()
    if not leaks and (neurons.decay < 1).any():
        raise ValueError(
            "only some of its neurons have a decay or a synapse of 1, and NIR has no node for that mixture"
        )
    if neurons.synapse is not None and not (leaks and (neurons.synapse < 1).all()):  # a Cuba node must leak twice
        current = Stepped(neurons.synapse, np.ones_like(neurons.gain), np.zeros_like(neurons.rest))
        return nodes(current, dt) + nodes(neurons._replace(synapse=None), dt)
    if not leaks:
        return [(nir.IF if firing else nir.I)(r=neurons.gain / dt, **firing)]
    tau = dt / (1 - neurons.decay)
    common = {"r": snapped(neurons.gain * tau / dt, 1.0), "v_leak": neurons.rest, **firing}
    if neurons.synapse is None:
        return [(nir.LIF if firing else nir.LI)(tau=tau, **common)]
    tau_syn = dt / (1 - neurons.synapse)
    return [(nir.CubaLIF if firing else nir.CubaLI)(tau_mem=tau, tau_syn=tau_syn, w_in=tau_syn / dt, **common)]
