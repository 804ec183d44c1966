"""NIR's nodes for each module that has no children, and the reason where it has none."""

from typing import Any

import nir
import numpy as np
import scipy.linalg
from torch import Tensor, nn
from torch.nn.utils import parametrize

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.kernels.cells.leaky import folded
from convexsnn.layers import LIF, LearnedDelay, Neurons, Readout
from convexsnn.layers.scaling import Affine
from convexsnn.layers.wired import Delay, Scale
from convexsnn.nir import _euler, _shapes
from convexsnn.nir._shapes import Misfit, Shape

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d)


def array(value: Tensor, shape: Shape | None = None) -> Array:
    _checks.finite(**{"each weight and constant": value})
    values = value.detach().cpu().double().numpy()
    return np.array(values if shape is None else np.broadcast_to(values, shape))


def dense(weight: Array, bias: Tensor | None = None) -> Any:
    return nir.Linear(weight) if bias is None else nir.Affine(weight, array(bias))


def neurons(layer: LIF | Neurons | Readout, shape: Shape, dt: float) -> list[Any]:
    """Without the layer's weights."""
    if layer.raw_adaptation is not None:
        raise ValueError("NIR has no neuron with adaptation")
    if layer.phase is not None:
        raise ValueError("NIR has no neuron with a complex decay")
    if layer.threshold is not None and layer.reset != "hard":
        raise ValueError(f"NIR has only the hard reset, not reset={layer.reset!r}")

    def optional(value: Tensor | None) -> Array | None:
        return None if value is None else array(value, shape)

    decay = array(folded(layer.raw_decay), shape)
    gain = 1 - decay if layer.average else np.ones(shape)
    firing = optional(layer.threshold), optional(layer.reset_voltage)
    return _euler.nodes(_euler.Stepped(decay, gain, np.zeros(shape), optional(layer.synapse), *firing), dt)


def _convolution(weight: Array, bias: Array, shape: Shape, stride: Any = 1, padding: Any = 0, dilation: Any = 1) -> Any:
    if len(shape) == 3:
        return nir.Conv2d(shape[1:], weight, stride, padding, dilation, 1, bias)
    stride, padding, dilation = (size[0] if isinstance(size, tuple) else size for size in (stride, padding, dilation))
    return nir.Conv1d(shape[1], weight, stride, padding, dilation, 1, bias)


def _from_convolution(module: nn.Conv1d | nn.Conv2d, shape: Shape) -> Any:
    if module.padding_mode != "zeros":
        raise ValueError(f"NIR pads with zeros only, not with padding_mode={module.padding_mode!r}")
    if len(set(module.kernel_size)) > 1:
        raise ValueError(f"the nir package reads only square kernels, not kernel_size={module.kernel_size}")
    # The nir package reads no groups either, so their blocks are written out.
    blocks = np.split(array(module.weight.flatten(1)), module.groups)
    weight = scipy.linalg.block_diag(*blocks).reshape(module.out_channels, module.in_channels, *module.kernel_size)
    bias = np.zeros(module.out_channels) if module.bias is None else array(module.bias)
    return _convolution(weight, bias, shape, module.stride, module.padding, module.dilation)


def _for_each_channel(factor: Tensor, shift: Tensor, shape: Shape) -> Any:
    if shape[:1] != factor.shape or len(shape) > 3:
        raise Misfit(f"it cannot take items of shape {shape}")
    weight = np.diag(array(factor))
    if len(shape) == 1:
        return dense(weight, shift)
    return _convolution(weight.reshape(*weight.shape, *[1] * (len(shape) - 1)), array(shift), shape)


def _batch_norm(module: Any, shape: Shape) -> Any:
    if module.running_var is None:
        raise ValueError("without running statistics it depends on the batch, which NIR cannot express")
    found = {name: value.cpu().double() for name, value in module.state_dict().items()}
    factor = (found["running_var"] + module.eps).rsqrt() * found.get("weight", 1)
    return _for_each_channel(factor, found.get("bias", 0) - factor * found["running_mean"], shape)


def _pool(module: nn.AvgPool2d) -> Any:
    window = [np.broadcast_to(size, 2).copy() for size in (module.kernel_size, module.stride, module.padding)]
    counts_all = module.count_include_pad or module.divisor_override == 1 or not np.any(module.padding)
    if module.ceil_mode or module.divisor_override not in (None, 1) or not counts_all:
        raise ValueError("NIR's pooling has no ceil_mode, no count_include_pad=False and no divisor_override but 1")
    return nir.SumPool2d(*window) if module.divisor_override == 1 else nir.AvgPool2d(*window)


def _adaptive_pool(shape: Shape, result: Shape) -> Any:
    window, left_over = np.divmod(shape[-2:], result[-2:])
    if left_over.any():
        raise ValueError(f"NIR's pooling has windows of one size, and {result[-2:]} does not divide {shape[-2:]}")
    return nir.AvgPool2d(window, window.copy(), np.zeros(2, np.int64))


def of_fixed_shape(module: Any, shape: Shape, dt: float) -> Any:
    """For a module whose output has the shape of its input; None for any other."""
    if type(module) in BATCH_NORMS:
        return _batch_norm(module, shape)
    if type(module) is Affine:
        return _for_each_channel(module.scale, module.after - module.before * module.scale, shape)
    if type(module) is Delay:
        return nir.Delay(array(module.steps, shape) * dt)
    if parametrize.type_before_parametrizations(module) is LearnedDelay:
        return nir.Delay(array(module.delay, _shapes.after(module, shape)).round() * dt)
    if type(module) is Scale and not module.shift.any():
        return nir.Scale(array(module.scale, shape))
    if type(module) is Scale:  # a leaky integrator that settles within one step
        return nir.LI(np.full(shape, dt), array(module.scale, shape), array(module.shift, shape))
    return None


RESHAPING = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.AvgPool2d, nn.AdaptiveAvgPool2d, nn.Flatten)


def reshaping(module: Any, shape: Shape, result: Shape) -> Any:
    """For one of ``RESHAPING``."""
    if isinstance(module, nn.Linear):
        return dense(array(module.weight), module.bias)
    if isinstance(module, nn.AvgPool2d):
        return _pool(module)
    if isinstance(module, nn.AdaptiveAvgPool2d):
        return _adaptive_pool(shape, result)
    if isinstance(module, nn.Flatten):
        ends = (end - 1 if end > 0 else end for end in (module.start_dim, module.end_dim))
        return nir.Flatten({"input": np.array(shape)}, *ends)
    return _from_convolution(module, shape)
