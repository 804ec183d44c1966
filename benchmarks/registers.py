"""Compile every Triton kernel for sm_80 and sm_90, with no GPU, and report its registers and spills.

The kernels of the first case are compiled for an AMD card too, which shows only that they do compile.

The arguments are those of real calls, so Triton specialises each kernel as it would on a device.
"""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from every_kernel import CASES, Use, uses
from triton.backends.compiler import GPUTarget

from convexsnn.kernels import backends
from convexsnn.kernels.cpu import backend as cpu
from convexsnn.kernels.gpu import backend as gpu
from convexsnn.kernels.gpu import tiles

TARGETS = (80, 90)
AMD = GPUTarget("hip", "gfx942", 64)
_VARIANTS = {
    "_ramp": {"CHUNK": " (polish)"},
    "_pair_trial": {"RAMPED": " (tolerance)"},
}
_REPEATED = ("_trial", "_sites", "_sites_phase")  # are launched until they report an end, which here they never would


class _Enough(Exception):
    pass


def launches(calls: Mapping[str, Use]) -> dict[str, tuple[Any, dict[str, Any]]]:
    """The kernels that the Triton back end would launch, and their arguments. The CPU back end supplies the results."""
    seen: dict[str, tuple[Any, dict[str, Any]]] = {}
    launched: list[str] = []

    def note(kernel: Any, programs: int, **arguments: Any) -> None:
        name = kernel.fn.__name__
        launched.append(name)
        variant = "".join(label for flag, label in _VARIANTS.get(name, {}).items() if arguments.get(flag))
        variant += " (exact)" * (arguments.get("SOLVES", 1) > 1)
        variant += f" ({title})" * ("DERIVE" in arguments)  # each neuron has kernels of its own
        variant += f" ({title})" * (arguments.get("slow") is not None)
        seen.setdefault(name.lstrip("_") + variant + " (tape)" * bool(arguments.get("MARGIN")), (kernel, arguments))
        if name in _REPEATED:
            raise _Enough

    class Both:
        def __getattr__(self, name: str) -> Callable[..., Any]:
            def call(*args: Any) -> Any:
                with contextlib.suppress(_Enough):
                    getattr(gpu, name)(*args)
                return getattr(cpu, name)(*args)

            return call

    with (
        mock.patch.object(backends, "load", lambda *_: Both()),
        mock.patch.object(backends, "resolve", lambda *_: "triton"),  # or a solver would keep its spikes on the CPU
        mock.patch.object(tiles, "launch", note),
        mock.patch.object(torch.Tensor, "new_empty", torch.Tensor.new_zeros),  # no kernel fills in the counts
    ):
        for title, use in calls.items():
            launched.clear()
            use("auto", "cpu")
            assert launched, f"{title} launches no kernel"
    return seen


def compiled(kernel: Any, arguments: dict[str, Any], target: GPUTarget) -> dict[str, Any]:
    driver = SimpleNamespace(
        get_current_device=lambda: target.arch, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    triton.runtime.driver.set_active(driver)
    return kernel.warmup(grid=(1,), **arguments).asm


def resources(kernel: Any, arguments: dict[str, Any], target: int) -> str:
    ptx = compiled(kernel, arguments, GPUTarget("cuda", target, 32))["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [triton.knobs.nvidia.ptxas.path, "-v", "-arch", re.findall(r"\.target (\w+)", ptx)[0], "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    registers, spilled = (
        re.findall(pattern, log)[0] for pattern in (r"Used (\d+) registers", r"(\d+) bytes spill stores")
    )
    return f"{registers} / {spilled}"


def main() -> None:
    for title, case in CASES.items():
        print(f"\n{title}: registers / bytes spilled\n\n| kernel | warps | sm_80 | sm_90 |\n|---|---|---|---|")
        torch.manual_seed(0)
        for name, (kernel, arguments) in launches(uses(case)).items():
            used = " | ".join(resources(kernel, arguments, target) for target in TARGETS)
            print(f"| {name} | {arguments['num_warps']} | {used} |", flush=True)
    with mock.patch.object(torch.version, "hip", "a stand-in"):
        found = launches(uses(next(iter(CASES.values()))))
        print(f"\n{sum('hsaco' in compiled(*launch, AMD) for launch in found.values())} kernels compile for {AMD.arch}")


if __name__ == "__main__":
    main()
