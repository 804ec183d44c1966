"""Choosing and importing a back end."""

import functools
import importlib
import importlib.util
import os
import warnings
from types import ModuleType

import torch

from convexsnn import surrogates
from convexsnn.errors import BackendWarning

NAMES = ("auto", "reference", "numba", "triton")
_PACKAGES = {"reference": "reference", "numba": "cpu", "triton": "gpu"}


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, BackendWarning, stacklevel=2)


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def resolve(backend: str, device: torch.device) -> str:
    """The back end that will run tensors on ``device``. Only ``auto`` ever falls back."""
    if backend == "auto":
        if device.type == "cpu":
            return "numba"
        if device.type == "cuda" and _has_triton():
            return "triton"
        _warn_once(f"No fast kernels for {device.type} tensors (they need CUDA and Triton): using the reference.")
        return "reference"
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs CPU tensors, got {device}")
    if backend == "triton":
        if not _has_triton():
            raise ValueError("backend='triton' needs the triton package, which is not installed")
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(f"backend='triton' needs CUDA tensors, or TRITON_INTERPRET=1; got {device}")
    return backend


def load(backend: str, device: torch.device, module: str) -> ModuleType:
    return importlib.import_module(f"convexsnn.kernels.{_PACKAGES[resolve(backend, device)]}.{module}")


def check_surrogate(backend: str, surrogate: surrogates.SpikeFunction) -> None:
    if not callable(surrogate) or isinstance(surrogate, type):
        raise ValueError(f"surrogate must be a spike function such as surrogates.ArcTan(), got {surrogate!r}")
    if backend in ("numba", "triton") and surrogates._encode(surrogate) is None:
        raise ValueError(
            f"backend={backend!r} knows only the built-in surrogates; "
            "a custom surrogate needs backend='reference' or 'auto'"
        )


def fused_surrogate(backend: str, surrogate: surrogates.SpikeFunction) -> tuple[int, float] | None:
    """The surrogate as an op takes it, or None if autograd is to run through the reference."""
    code = surrogates._encode(surrogate)
    if code is None and backend == "auto":
        name = getattr(surrogate, "__qualname__", type(surrogate).__qualname__)
        _warn_once(f"The custom surrogate {name} runs on the slow reference back end.")
    # The reference's loops depend on the data, so the compiler sees even it as one op.
    return None if backend == "reference" and not torch.compiler.is_compiling() else code
