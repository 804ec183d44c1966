"""What the benchmarks share: equal threads, interleaved timing, and Markdown tables."""

import argparse
import contextlib
import ctypes
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import threadpoolctl
import torch

import convexsnn as cs

TRAIN = Path(__file__).parents[1] / "train.py"
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def use_threads(threads: int) -> None:
    """JAX and Moreau have pools of their own, so on Linux the process is also pinned to that many cores."""
    os.environ["RAYON_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = str(threads)  # the second is for child processes
    for task in Path("/proc/self/task").glob("*"):
        os.sched_setaffinity(int(task.name), _CORES[:threads])
    torch.set_num_threads(threads)
    threadpoolctl.threadpool_limits(threads)


def data_folder() -> Path:
    """What ``--data`` names."""
    return _parser().parse_args().data


def _parser(description: str | None = None, names: Iterable[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder of a data set, where one is needed")
    return parser


def start(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    known = {part.__name__: part for part in parts}
    parser = _parser(description, known)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(known):
        parser.error(f"unknown part {unknown.pop()}")
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.split(": ")[1] for line in lines if "model name" in line), platform.processor())
    print(f"{processor}, {given.threads} thread(s), torch {torch.__version__}")
    for name in given.parts or known:
        torch.manual_seed(0)
        use_threads(given.threads)
        known[name]()


def race(runners: Mapping[str, Callable[[], Any]], rounds: int = 7, patience: float = 20.0) -> dict[str, float]:
    """Each one's best time in seconds, after a warm-up. They take turns, and each gets ``patience`` seconds."""
    best, spent = dict.fromkeys(runners, math.inf), dict.fromkeys(runners, 0.0)
    for run in runners.values():
        run()
    for _ in range(rounds):
        for name, run in runners.items():
            if spent[name] < patience:
                seconds = once(run)[0]
                best[name], spent[name] = min(best[name], seconds), spent[name] + seconds
    return best


def race_in_loops(runners: Mapping[str, Callable[[], Any]], calls: int, rounds: int) -> dict[str, float]:
    """The time of one among so many calls in a row. The first after another contestant's finds the caches cold."""

    def repeat(run: Callable[[], Any]) -> None:
        for _ in range(calls):
            run()

    times = race({name: partial(repeat, run) for name, run in runners.items()}, rounds)
    return {name: time / calls for name, time in times.items()}


def once(run: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


class Run(NamedTuple):
    folder: Path
    metrics: dict[str, float]
    seconds: float


@contextlib.contextmanager
def run_command(*options: str) -> Iterator[Run]:
    """``train.py`` in a new process, as a user starts it. Its folder lasts as long as the context."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(TRAIN), *options, f"output_dir={folder}"]
        seconds, _ = once(partial(subprocess.run, command, check=True, capture_output=True))
        yield Run(Path(folder), json.loads(Path(folder, "metrics.json").read_text()), seconds)


def duration(seconds: float) -> str:
    size, unit = next(pair for pair in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "")) if seconds >= pair[0])
    return f"{float(f'{seconds / size:.3g}'):g} {unit}" if size else f"{seconds * 1e9:.0f} ns"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )


def standings(title: str, times: Mapping[str, float], **columns: Mapping[str, Any]) -> None:
    """A table of times, each as a multiple of the first."""
    first = next(iter(times.values()))
    rows = [(name, duration(t), t / first, *(c.get(name, "") for c in columns.values())) for name, t in times.items()]
    table(title, ["", "time", "ratio", *(name.replace("_", " ") for name in columns)], rows)


def relative(value: torch.Tensor, truth: torch.Tensor) -> float:
    return float(((value - truth).norm() / truth.norm()).detach())


def random_layer(neurons: int, outputs: int, inputs: int = 4, **options: Any) -> cs.ConvexSNN:
    G = torch.nn.functional.normalize(torch.rand(neurons, outputs), dim=1)
    return cs.ConvexSNN.from_weights(torch.randn(neurons, inputs), G, 2 * torch.rand(neurons) - 1, **options)


def peak_megabytes(run: Callable[[], Any]) -> float:
    """How far ``run`` raises the resident memory. It needs Linux and glibc."""

    def read(field: str) -> float:
        return int(Path("/proc/self/status").read_text().split(field + ":")[1].split()[0]) / 1024

    ctypes.CDLL(None).malloc_trim(0)  # freed memory that the heap keeps would hide what is used
    Path("/proc/self/clear_refs").write_text("5")
    before = read("VmRSS")
    run()
    return read("VmHWM") - before
