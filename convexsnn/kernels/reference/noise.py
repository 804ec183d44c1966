"""Normal noise as a pure function of (key, neuron), so that neither threads nor pauses change it."""

import math

import torch
from torch import Tensor

_MASK = 0xFFFFFFFF
STRIDE = 0x9E3779B1


def pairs(neurons: int) -> int:
    """Neurons i and i + pairs share one Box-Muller draw. Whole vectors of them keep the CPU busy."""
    return -(-neurons // 32) * 16


def _mix(bits: Tensor) -> Tensor:
    """MurmurHash3's 32-bit finaliser."""
    bits = bits & _MASK
    bits = ((bits ^ (bits >> 16)) * 0x85EBCA6B) & _MASK
    bits = ((bits ^ (bits >> 13)) * 0xC2B2AE35) & _MASK
    return bits ^ (bits >> 16)


def uniform(key: Tensor, count: int) -> Tensor:
    """``(batch, count)`` float32 draws strictly between 0 and 1."""
    base = _mix(key + _mix(key >> 32))
    bits = _mix(base[:, None] + STRIDE * torch.arange(count, device=key.device))
    return ((bits >> 9).float() + 0.5) * 2.0**-23


def normal(key: Tensor, neurons: int) -> Tensor:
    """``(batch, neurons)`` float32 standard normal draws."""
    size, turn = uniform(key, 2 * pairs(neurons)).chunk(2, dim=1)
    radius, angle = (-2 * size.log()).sqrt(), 2 * math.pi * (turn - 0.5)
    return torch.cat([radius * angle.cos(), radius * angle.sin()], dim=1)[:, :neurons]
