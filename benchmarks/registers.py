"""Compile every Triton kernel for sm_80 and sm_90, with no GPU, and report its registers and spills.

The arguments are those of real calls, so Triton specialises each kernel as it would on a device.
"""

import argparse
import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import convexsnn as cs
from convexsnn.kernels import backends
from convexsnn.kernels.gpu import tiles

TARGETS = (80, 90)


def use_every_kernel(N: int, M: int, dtype: torch.dtype, extras: bool) -> None:
    x, options = torch.randn(1 + 2 * extras, 2, 4, dtype=dtype), {"noise": 0.1, "delay": 2e-3} if extras else {}
    cs.ConvexSNN(4, M, N, dtype=dtype, duration=0.02, settle=0.01)(x)
    cs.ConvexSNN(4, M, N, dtype=dtype, **options).simulate(x, record=["events"] * extras).readout.sum().backward()
    cs.LIF(4, N, recurrent=True, decay=0.9j if extras else 0.9, dtype=dtype)(x)[0].sum().backward()
    A, b = torch.randn(4, N, dtype=dtype), x[0]
    cs.solve.chou_network(A.T @ A, b @ A, steps=2, rule="stochastic" if extras else "two_sided", record=extras)
    cs.solve.spiking_lca(A, b, 0.1, positive=True, duration=0.1, record=extras)
    cs.solve.conv_lasso(torch.randn(min(N, 224), 2, 2), torch.randn(3, 3), 0.1, max_steps=1, polish=False)


def launches(use: Callable[[], None]) -> dict[Any, tuple[Any, ...]]:
    """What the Triton back end would launch. The CPU back end supplies the results."""
    seen: dict[Any, tuple[Any, ...]] = {}
    load = backends.load

    def note(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
        seen.setdefault(kernel, (args, constants))

    class Both:
        def __init__(self, backend: str, device: torch.device, module: str) -> None:
            self.cpu = load("numba", device, module)
            self.gpu = __import__(f"convexsnn.kernels.gpu.{module}", fromlist=["*"])

        def __getattr__(self, name: str) -> Callable[..., Any]:
            def call(*args: Any) -> Any:
                # The sweeps of `local` end only when spikes have had their effect.
                trial = (*args[:5], 1, -1, *args[7:]) if name == "local" else args
                if name == "local":
                    with mock.patch.object(torch.Tensor, "any", side_effect=[True, False]):
                        self.gpu.local(args[0].clone(), *trial[1:])
                else:
                    getattr(self.gpu, name)(*trial)
                return getattr(self.cpu, name)(*args)

            return call

    with mock.patch.object(backends, "load", Both), mock.patch.object(tiles, "launch", note):
        use()
    return seen


def resources(kernel: Any, args: tuple[Any, ...], constants: dict[str, Any], target: int) -> str:
    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", target, 32),
    )
    triton.runtime.driver.set_active(driver)
    ptx = kernel.warmup(*args, grid=(1,), **constants).asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [triton.knobs.nvidia.ptxas.path, "-v", "-arch", re.findall(r"\.target (\w+)", ptx)[0], "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    registers, spilled = (
        re.findall(pattern, log)[0] for pattern in (r"Used (\d+) registers", r"(\d+) bytes spill stores")
    )
    return f"{registers} / {spilled}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="also tiled layers, float64, and sizes of one")
    cases = {"N = 300, M = 7, float32, with noise, delay and complex decay": (300, 7, torch.float32, True)}
    if parser.parse_args().all:
        cases["N = 5,000 (tiled), M = 7, float64"] = (5000, 7, torch.float64, False)
        cases["N = M = 1, one step, float32"] = (1, 1, torch.float32, False)
    for title, case in cases.items():
        print(f"\n{title}: registers / bytes spilled\n\n| kernel | warps | sm_80 | sm_90 |\n|---|---|---|---|")
        torch.manual_seed(0)
        for kernel, (args, constants) in launches(lambda case=case: use_every_kernel(*case)).items():
            name = f"{kernel.fn.__module__.split('.')[-1]}.{kernel.fn.__name__}"
            used = " | ".join(resources(kernel, args, constants, target) for target in TARGETS)
            print(f"| {name} | {constants['num_warps']} | {used} |", flush=True)


if __name__ == "__main__":
    main()
