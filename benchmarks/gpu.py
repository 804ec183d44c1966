"""Check every Triton kernel against the reference, then time it beside the peers and our CPU kernels.

Paste all that it prints into a report. Under TRITON_INTERPRET=1, the part ``check`` also runs without a GPU.
"""

import copy
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any
from unittest import mock

import torch
import triton
from common import duration, race, random_layer, start, table
from every_kernel import CASES, Use, uses
from torch import Tensor, nn

import convexsnn as cs
from convexsnn.kernels.gpu import tiles

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX would take most of the card for itself
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-6}  # of the largest entry; far less than one spike would change
Runner = Callable[[], object]
Entries = Mapping[str, Callable[[], Runner]]  # each contestant, and how to set it up


def _difference(use: Use) -> tuple[float, list[str]]:
    """The largest over all results and gradients, and the kernels that gave them."""
    torch.manual_seed(1)
    wanted = use("reference", "cpu")
    torch.manual_seed(1)
    with mock.patch.object(tiles, "launch", wraps=tiles.launch) as launch:
        found = use("triton", DEVICE)
    gaps = [(a.cpu() - b).abs().max() / b.abs().max().clamp(min=1e-6) for a, b in zip(found, wanted, strict=True)]
    launched = [call.args[0].fn.__name__.lstrip("_") for call in launch.call_args_list]
    return float(torch.stack(gaps).detach().max()), list(dict.fromkeys(launched))


def check() -> None:
    wrong = []

    def rows() -> Iterator[tuple[object, ...]]:
        for title, case in CASES.items():
            for name, use in uses(case).items():
                gap, kernels = _difference(use)
                if not (agrees := gap <= TOLERANCE[case.dtype]):
                    wrong.append(f"{name} at {title}")
                yield title, name, ", ".join(kernels), gap, "ok" if agrees else "**wrong**"

    table("Against the reference", ["case", "call", "kernels", "difference", ""], rows())
    if wrong:
        raise SystemExit(f"Nothing is timed, since these differ from the reference: {'; '.join(wrong)}.")


def _finished(run: Runner) -> None:
    run()
    torch.cuda.synchronize()


def _race(title: str, entries: Entries) -> None:
    """The first entry must run. A peer that cannot is listed with its error."""
    runners: dict[str, Runner] = {}
    failures = []
    for name, set_up in entries.items():
        try:
            run = partial(_finished, set_up())
            run()
            runners[name] = run
        except Exception as error:
            if not runners:
                raise
            failures.append((name, f"did not run: {type(error).__name__}: {' '.join(str(error).split())[:80]}", ""))
    times = race(runners, 7, 5)
    first = next(iter(times.values()))
    table(title, ["", "time", "ratio"], [*((name, duration(t), t / first) for name, t in times.items()), *failures])


def _captured(run: Runner) -> Runner:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        run()
    torch.cuda.current_stream().wait_stream(stream)
    with cs.deferred_checks(), torch.cuda.graph(graph):
        run()
    return graph.replay


def _training(model: Callable[[Tensor], Tensor], x: Tensor) -> Runner:
    return lambda: model(x).square().sum().backward()


def _ours(layer: nn.Module, x: Tensor, call: Callable[[Any, Tensor], Tensor]) -> Entries:
    def on(backend: str, device: str) -> Runner:
        model: Any = copy.deepcopy(layer).to(device)
        model.backend = backend
        return _training(partial(call, model), x.to(device))

    return {
        "Triton": partial(on, "triton", DEVICE),
        "Triton, in a CUDA graph": lambda: _captured(on("triton", DEVICE)),
        "our reference on the GPU": partial(on, "reference", DEVICE),
        "our CPU kernels": partial(on, "numba", "cpu"),
    }


def _implicit(batch: int, N: int, M: int) -> None:
    from gradients import ITERATIONS, TOLERANCES, cheapest, our_ladder, with_moreau, with_qpth

    layer, x = random_layer(N, M), torch.randn(batch, 4)
    truth = layer.optimum(x).detach()

    def peer(device: str, build: Callable[[cs.ConvexSNN, Any], Any], settings: Any) -> Runner:
        there, given = copy.deepcopy(layer).to(device), x.to(device)
        return _training(cheapest((build(there, each) for each in settings), given, truth.to(device)), given)

    def moreau(layer: cs.ConvexSNN, tolerance: float) -> Any:
        return with_moreau(layer, batch, tolerance)

    spiking: Any = cheapest(our_ladder(layer), x, truth)
    peers = {
        "Moreau on the GPU": partial(peer, DEVICE, moreau, TOLERANCES),
        "Moreau's active-set method on the CPU": partial(peer, "cpu", moreau, TOLERANCES),
        "qpth on the GPU": partial(peer, DEVICE, with_qpth, ITERATIONS),
    }
    title = f"Forward and implicit backward within 1%, (batch, N, M) = {batch, N, M}"
    _race(title, {**_ours(spiking, x, nn.Module.__call__), **peers})


def _recurrent(steps: int, batch: int, K: int, N: int) -> None:
    import jax
    from lif import DECAY, looped, peers
    from scanned import Scanned

    layer, x = cs.LIF(K, N, decay=DECAY, recurrent=True), torch.randn(steps, batch, K)
    there, given = copy.deepcopy(layer).to(DEVICE), x.to(DEVICE)
    entries = dict(_ours(layer, x, lambda model, x: model(x)[0]))
    entries[f"JAX scan on the {jax.default_backend().upper()}"] = Scanned(layer, x, layer(x)[0]).fastest
    torch.compiler.reset()
    for name, step in peers(DEVICE):
        entries[name] = partial(_training, looped(there, step, False), given)
        entries[f"{name}, compiled"] = partial(_training, looped(there, step, True), given)
    _race(f"Recurrent LIF, forward and backward, (time, batch, K, N) = {steps, batch, K, N}", entries)


def _solver(title: str, solve: Callable[..., object], *data: Tensor, **options: Any) -> None:
    def on(backend: str, device: str) -> Runner:
        return partial(solve, *(value.to(device) for value in data), backend=backend, **options)

    _race(title, {"Triton": partial(on, "triton", DEVICE), "our CPU kernels": partial(on, "numba", "cpu")})


def times() -> None:
    if DEVICE != "cuda":
        raise SystemExit("Timing needs a CUDA device, and torch finds none.")
    for size in ((256, 64, 8), (4096, 300, 7), (1024, 256, 64)):
        _implicit(*size)
    noisy, x = random_layer(300, 7, noise=0.1), torch.randn(256, 4).expand(500, -1, -1)
    _race(
        "500 noisy steps and back, (batch, N, M) = (256, 300, 7)", _ours(noisy, x, lambda m, x: m.simulate(x).readout)
    )
    for shape in ((500, 16, 32, 128), (1300, 64, 4, 36), (100, 256, 64, 1024)):
        _recurrent(*shape)
    A, b = nn.functional.normalize(torch.randn(128, 400), dim=0), torch.randn(256, 128)
    _solver("lasso, 256 signals, 128 × 400", cs.solve.lasso, A, b, l1=1.0)
    _solver("spiking_lca, the same", cs.solve.spiking_lca, A, b, l1=1.0, duration=10)
    _solver("chou_network, the same", cs.solve.chou_network, A.T @ A, b @ A, steps=1000)
    filters, image = torch.randn(32, 8, 8) / 8, torch.randn(52, 52)
    _solver("conv_lasso, 52 × 52", cs.solve.conv_lasso, filters, image, l1=2.0, stride=4, tol=0.01, polish=False)


if __name__ == "__main__":
    if DEVICE != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise SystemExit("This benchmark needs a CUDA device, and torch finds none.")
    card = torch.cuda.get_device_name() if DEVICE == "cuda" else "Triton's interpreter"
    print(f"{card}, CUDA {torch.version.cuda}, Triton {triton.__version__}")
    start(__doc__, check, times)
