"""What the Triton kernels share.

A kernel loops over tiles of neurons. When one tile holds them all, ``fetch`` and ``keep`` compile to
nothing and the state stays in registers for the whole run; otherwise they go through global memory.

A kernel's own arguments are flat and are given by name. It groups them into named tuples for its helpers.
"""

import contextlib
import struct
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
import triton
import triton.language as tl
from torch import Tensor

Value: TypeAlias = tl.tensor  # a pointer, a scalar or a block inside a kernel
# A kernel's argument of this type never makes Triton compile another variant. Those from ``scalars`` are of it too.
Number: TypeAlias = tl.int64

MOST_NEURONS = 2048  # in one tile
MOST_WEIGHTS = 8192  # in one tile of G or D


def layout(neurons: int, outputs: int = 1) -> dict[str, int]:
    """The compile-time sizes and the launch option for a layer."""
    rows = triton.next_power_of_2(outputs)
    block = min(triton.next_power_of_2(neurons), MOST_NEURONS, max(MOST_WEIGHTS // rows, 16))
    warps = min(max(block // 128, block * rows // 512, 1), 16)
    return {"BLOCK": block, "TILES": triton.cdiv(neurons, block), "ROWS": rows, "num_warps": warps}


def all_registers(warps: int) -> dict[str, int]:
    """The launch option that gives each thread all that it can have. Left to itself, ptxas may take half and spill.

    A multiprocessor has 65,536 registers, and a thread can name 255. Triton refuses the option on AMD's cards.
    """
    return {} if torch.version.hip else {"maxnreg": min(2**16 // (32 * warps), 255)}


class Tiling(NamedTuple):
    """The compile-time sizes, as a kernel hands them to its helpers."""

    BLOCK: int  # neurons in a tile
    TILES: int
    ROWS: int  # of a tile of weights


def launch(kernel: Any, programs: int, **arguments: Any) -> None:
    """Inputs are made contiguous; outputs must already be."""
    device = next(value.device for value in arguments.values() if isinstance(value, Tensor))
    arguments = {name: _pointer(value) if isinstance(value, Tensor) else value for name, value in arguments.items()}
    if programs:
        with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
            kernel[(programs,)](**arguments)


def _pointer(value: Tensor) -> Tensor:
    return value.detach().contiguous() if value.numel() else value.new_empty(1)


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit``, for a function that is launched."""
    numbers = [name for name, kind in function.__annotations__.items() if kind is Number]
    return triton.jit(function, do_not_specialize=numbers)


def scalars(**values: float) -> dict[str, int]:
    """The bits of each as a float64, for ``real_of``. Triton would round a float, and a tensor would need a copy."""
    return {name: int.from_bytes(struct.pack("<d", value), "little", signed=True) for name, value in values.items()}


@triton.jit
def real_of(bits: Value, real: tl.constexpr) -> Value:
    return bits.to(tl.int64).to(tl.float64, bitcast=True).to(real)


@triton.jit
def is_finite(value: Value) -> Value:
    return tl.abs(value) < float("inf")


@triton.jit
def all_finite(values: Value) -> Value:
    return tl.min(is_finite(values).to(tl.int32)) > 0


@triton.jit
def neurons_of(tile: Value, S: tl.constexpr) -> Value:
    return tile * S.BLOCK + tl.arange(0, S.BLOCK)


@triton.jit
def fetch(held: Value, pointers: Value, mask: Value, S: tl.constexpr) -> Value:
    if S.TILES > 1:
        held = tl.load(pointers, mask, 0)
    return held


@triton.jit
def keep(value: Value, pointers: Value, mask: Value, S: tl.constexpr) -> Value:
    if S.TILES > 1:
        # In a tile narrower than its warps, several warps hold each element. All must fetch it before one stores.
        tl.debug_barrier()
        tl.store(pointers, value, mask)
        tl.debug_barrier()
    return value


@triton.jit
def flush(held: Value, pointers: Value, mask: Value, S: tl.constexpr) -> None:
    """Write out, at the end, what ``keep`` has left in registers."""
    if S.TILES == 1:
        tl.debug_barrier()  # a slow warp may not yet have loaded the starting value from the same place
        tl.store(pointers, held, mask)


@triton.jit
def weights(matrix: Value, at: Value, N: Value, M: Value, S: tl.constexpr) -> Value:
    """Columns ``at`` of an (M, N) matrix."""
    k = tl.arange(0, S.ROWS)[:, None]
    return tl.load(matrix + k * N + at[None, :], (k < M) & (at[None, :] < N), 0)


@triton.jit
def highest(values: Value, at: Value, N: Value, top: Value, where: Value) -> Value:
    """Fold a tile into the running maximum and its first index."""
    value, index = tl.max(tl.where(at < N, values, -float("inf")), 0, return_indices=True)
    return tl.maximum(value, top), tl.where(value > top, tl.min(at, 0) + index, where)
