"""The smallest launch, which shows whether Triton can build and run anything on a device."""

import torch
import triton
import triton.language as tl

from convexsnn.kernels.gpu import tiles
from convexsnn.kernels.gpu.tiles import Value


@triton.jit
def _set_to_one(flag: Value) -> None:
    tl.store(flag, 1)


def launch_once(device: torch.device) -> None:
    """Raises whatever Triton raises."""
    flag = torch.zeros(1, dtype=torch.int32, device=device)
    tiles.launch(_set_to_one, 1, flag=flag)
    if not flag.item():
        raise RuntimeError("a kernel was launched, but did not run")
