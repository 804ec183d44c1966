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
from convexsnn.kernels.host import OnHost

NAMES = ("auto", "reference", "numba", "triton")
_PACKAGES = {"reference": "reference", "numba": "cpu", "triton": "gpu"}


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, BackendWarning, stacklevel=2)


@functools.cache
def _numba_fault() -> str | None:
    """Why Numba cannot be used, or None if it can."""
    try:
        importlib.import_module("numba")
    except ImportError as error:
        return f"Numba cannot be imported ({error})"
    return None


@functools.cache
def triton_fault(device: torch.device) -> str | None:
    """Why Triton cannot run kernels for tensors on ``device``, or None if it can. Only a launch can tell."""
    if importlib.util.find_spec("triton") is None:
        return "the triton package is not installed"
    try:
        importlib.import_module("convexsnn.kernels.gpu.probe").launch_once(device)
    except torch.OutOfMemoryError:
        raise  # it says nothing about Triton, and must not be remembered
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip()}"
        return f"Triton's first launch, which needs a C compiler and Python.h, failed ({cause})"
    return None


def _fastest(device: torch.device) -> str:
    faults = []
    if device.type != "cpu":
        fault = triton_fault(device) if device.type == "cuda" else "the Triton kernels need CUDA"
        if fault is None:
            return "triton"
        faults.append(fault)
    if (fault := _numba_fault()) is not None:
        _warn_once(f"Using the slow reference for {device.type} tensors: {', and '.join([*faults, fault])}.")
        return "reference"
    if faults:
        _warn_once(f"Copying {device.type} tensors to the CPU kernels and back: {faults[0]}.")
    return "numba"


def resolve(backend: str, device: torch.device) -> str:
    """The back end that will run tensors on ``device``. Only ``auto`` ever falls back."""
    if backend == "auto":
        return _fastest(device)
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs CPU tensors, got {device}")
    if backend == "triton" and device.type != "cuda":
        if importlib.util.find_spec("triton") is None:
            raise ValueError("backend='triton' needs the triton package, which is not installed")
        if os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(f"backend='triton' needs CUDA tensors, or TRITON_INTERPRET=1; got {device}")
    elif backend == "triton" and (fault := triton_fault(device)) is not None:
        raise ValueError(f"backend='triton' cannot run: {fault}")
    return backend


def load(backend: str, device: torch.device, module: str) -> ModuleType | OnHost:
    name = resolve(backend, device)
    kernels = importlib.import_module(f"convexsnn.kernels.{_PACKAGES[name]}.{module}")
    return OnHost(kernels, device) if name == "numba" and device.type != "cpu" else kernels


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
