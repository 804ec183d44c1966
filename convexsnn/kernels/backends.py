"""Choosing and importing a back end."""

import functools
import importlib
import importlib.util
import os
import warnings

import torch

from convexsnn import _checks, _spikes, surrogates
from convexsnn.errors import BackendWarning
from convexsnn.kernels.contract import Backend, LessonKernels
from convexsnn.kernels.convex.reference import lessons as reference_lessons
from convexsnn.kernels.host import OnHost
from convexsnn.kernels.reference import backend as reference
from convexsnn.kernels.surrogate_codes import SurrogateCode, encode

NAMES = ("auto", "reference", "numba", "triton")


@functools.cache
def warn_once(message: str) -> None:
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
    if device == _checks.CPU and _numba_fault() is None:
        return "numba"
    faults = []
    if device.type != "cpu":
        fault = triton_fault(device) if device.type == "cuda" else "the Triton kernels need CUDA"
        if fault is None:
            return "triton"
        faults.append(fault)
    if (fault := _numba_fault()) is not None:
        warn_once(f"Using the slow reference for {device.type} tensors: {', and '.join([*faults, fault])}.")
        return "reference"
    if faults:
        warn_once(f"Copying {device.type} tensors to the CPU kernels and back: {faults[0]}.")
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


@functools.cache
def _kernels(name: str, device: torch.device) -> Backend:
    """They are imported by name, so that mypy holds each to the contract."""
    if name == "triton":
        from convexsnn.kernels.gpu import backend as gpu

        return gpu
    if name == "numba":
        from convexsnn.kernels.cpu import backend as cpu

        return cpu if device.type == "cpu" else OnHost(cpu, device)
    return reference


def load(backend: str, device: torch.device) -> Backend:
    """The kernels for tensors on ``device``."""
    return _kernels(resolve(backend, device), device)


def for_lessons(backend: str, device: torch.device) -> LessonKernels:
    """The kernels of the rules that learn in time. Triton has none, and so its tensors are copied to the CPU's."""
    if resolve(backend, device) == "reference" or resolve("auto", _checks.CPU) == "reference":
        return reference_lessons
    from convexsnn.kernels.convex.cpu import lessons as cpu

    return cpu if device.type == "cpu" else OnHost(cpu, device)


def check_surrogate(backend: str, surrogate: surrogates.SpikeFunction) -> None:
    _spikes.check(surrogate)
    if backend in ("numba", "triton") and encode(surrogate) is None:
        raise ValueError(
            f"backend={backend!r} knows only the built-in surrogates; "
            "a custom surrogate needs backend='reference' or 'auto'"
        )


def fused_surrogate(backend: str, surrogate: surrogates.SpikeFunction) -> SurrogateCode | None:
    """The surrogate as an op takes it, or None if autograd is to run through the reference."""
    code = encode(surrogate)
    if code is None and backend == "auto":
        name = getattr(surrogate, "__qualname__", type(surrogate).__qualname__)
        warn_once(f"The custom surrogate {name} runs on the slow reference back end.")
    # The reference's loops depend on the data, so the compiler sees even it as one op.
    return None if backend == "reference" and not torch.compiler.is_compiling() else code
