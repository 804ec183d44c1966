"""Noise as a pure function of (key, neuron), so that neither threads nor pauses change it.

Drawing a fresh normal number for each neuron would cost more than the rest of a step. So each block of
neurons takes the difference of two randomly placed windows of a fixed circular pool. The pool's values are
normal and its spectrum is flat, which gives draws of mean 0 and variance 1 that are independent between
steps and uncorrelated between neurons (to 1 / POOL).
"""

import functools
import statistics

import numpy as np
import torch
from torch import Tensor

_MASK = 0xFFFFFFFF
STRIDE = 0x9E3779B1
POOL, WINDOW = 4096, 512


def _mix(bits: Tensor) -> Tensor:
    """MurmurHash3's 32-bit finaliser."""
    bits = bits & _MASK
    bits = ((bits ^ (bits >> 16)) * 0x85EBCA6B) & _MASK
    bits = ((bits ^ (bits >> 13)) * 0xC2B2AE35) & _MASK
    return bits ^ (bits >> 16)


def _bits(key: Tensor, count: int) -> Tensor:
    return _mix(_mix(key + _mix(key >> 32))[:, None] + STRIDE * torch.arange(count, device=key.device))


def uniform(key: Tensor, count: int) -> Tensor:
    """``(batch, count)`` float32 draws strictly between 0 and 1."""
    return ((_bits(key, count) >> 9).float() + 0.5) * 2.0**-23


@functools.cache
def pool_on_host() -> np.ndarray:
    """``POOL`` float32 values of variance ½, and the first ``WINDOW`` again."""
    values = np.random.PCG64(0).random_raw(POOL).astype(np.float64)
    quantiles = np.vectorize(statistics.NormalDist().inv_cdf)((np.arange(POOL) + 0.5) / POOL)
    for _ in range(20):  # in turn, make the values normal and the spectrum flat
        spectrum = np.fft.rfft(quantiles[values.argsort(kind="stable").argsort()])
        values = np.fft.irfft(np.r_[0, np.exp(1j * np.angle(spectrum[1:]))])
    return np.resize(values / (values.std() * 2**0.5), POOL + WINDOW).astype(np.float32)


@functools.cache
def pool(device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.from_numpy(pool_on_host()).to(device)


def normal(key: Tensor, neurons: int) -> Tensor:
    """``(batch, neurons)`` float32 standard normal draws."""
    neuron, values = torch.arange(neurons, device=key.device), pool(key.device)
    bits = _bits(key, -(-neurons // WINDOW))[:, neuron // WINDOW]
    return values[bits % POOL + neuron % WINDOW] - values[bits // POOL % POOL + neuron % WINDOW]
