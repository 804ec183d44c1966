"""Compile every Triton kernel for sm_80 and sm_90, with no GPU, and report its registers and spills.

The arguments are those of real calls, so Triton specialises each kernel as it would on a device.
"""

import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

import convexsnn as cs
from convexsnn.kernels import backends
from convexsnn.kernels.cpu import backend as cpu
from convexsnn.kernels.gpu import backend as gpu
from convexsnn.kernels.gpu import tiles

TARGETS = (80, 90)


CASES: dict[str, dict[str, Any]] = {
    "N = 300, M = 7, float32, with noise and delay": {
        "sizes": (300, 7, 3, torch.float32),
        "convex": {"noise": 0.1, "delay": 2e-3},
        "lif": {"recurrent": True},
        "rule": "stochastic",
    },
    "N = 5,000 (tiled), M = 7, float64": {
        "sizes": (5000, 7, 3, torch.float64),
        "convex": {"surrogate": cs.surrogates.Sigmoid()},
        "lif": {"recurrent": True, "decay": 0.9j, "detach_reset": False, "surrogate": cs.surrogates.Competitive()},
        "rule": "two_sided",
    },
    "N = M = 1, one step, float32, no leak": {
        "sizes": (1, 1, 1, torch.float32),
        "convex": {"leak": 0.0, "surrogate": cs.surrogates.Triangle()},
        "lif": {"reset": "soft", "detach_reset": False, "surrogate": cs.surrogates.FastSigmoid()},
        "rule": "one_sided",
    },
}


def use_every_kernel(sizes: tuple[Any, ...], convex: dict[str, Any], lif: dict[str, Any], rule: str) -> None:
    N, M, steps, dtype = sizes
    x, A, record = torch.randn(steps, 2, 4, dtype=dtype), torch.randn(4, N, dtype=dtype), steps > 1
    cs.ConvexSNN(4, M, N, dtype=dtype, duration=0.02, settle=0.01, leak=convex.get("leak", 2.0))(x)
    layer = cs.ConvexSNN(4, M, N, dtype=dtype, **convex)
    layer.simulate(x, record=["events", "spikes", "voltage"] * record).readout.sum().backward()
    cs.LIF(4, N, dtype=dtype, **lif)(x)[0].sum().backward()
    cs.solve.chou_network(A.T @ A, x[0] @ A, steps=steps, rule=rule, record=record)
    cs.solve.spiking_lca(A, x[0], 0.1, positive=True, duration=0.1, record=record)
    cs.solve.conv_lasso(torch.randn(min(N, 224), 2, 2), torch.randn(3, 3), 0.1, max_steps=1, polish=False)


def launches(use: Callable[[], None]) -> dict[Any, dict[str, Any]]:
    """What the Triton back end would launch. The CPU back end supplies the results."""
    seen: dict[Any, dict[str, Any]] = {}

    def note(kernel: Any, programs: int, **arguments: Any) -> None:
        seen.setdefault((kernel, arguments.get("MARGIN")), arguments)

    class Both:
        def __getattr__(self, name: str) -> Callable[..., Any]:
            def call(*args: Any) -> Any:
                if name == "sites":  # with no kernel to fire them, neurons would keep its sweeps going for ever
                    state, net, _ = args
                    with mock.patch.object(torch.Tensor, "any", side_effect=[True, False]):
                        gpu.sites(state._replace(margin=state.margin.clone()), net, 1)
                else:
                    getattr(gpu, name)(*args)
                return getattr(cpu, name)(*args)

            return call

    with mock.patch.object(backends, "load", lambda *_: Both()), mock.patch.object(tiles, "launch", note):
        use()
    return seen


def resources(kernel: Any, arguments: dict[str, Any], target: int) -> str:
    driver = SimpleNamespace(
        get_current_device=lambda: target,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", target, 32),
    )
    triton.runtime.driver.set_active(driver)
    ptx = kernel.warmup(grid=(1,), **arguments).asm["ptx"]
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
        for (kernel, tape), arguments in launches(partial(use_every_kernel, **case)).items():
            name = kernel.fn.__name__.lstrip("_") + (" (tape)" if tape else "")
            used = " | ".join(resources(kernel, arguments, target) for target in TARGETS)
            print(f"| {name} | {arguments['num_warps']} | {used} |", flush=True)


if __name__ == "__main__":
    main()
