"""The generated kernels of neurons: first use and speed against hand-written ones, memory, and learned delays.

The first two parts need the git history, from which they take the last release that had hand-written kernels.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from common import duration, once, peak_megabytes, race, race_in_loops, start, table

import convexsnn as cs
from convexsnn.kernels import buffers

RELEASE, ROOT = "d35c778", Path(__file__).resolve().parents[1]
SIZES = ((500, 16, 32, 128), (100, 64, 64, 256), (1300, 64, 4, 36))
TURNS = 4  # of each version, in processes that alternate


@contextlib.contextmanager
def _versions() -> Iterator[dict[str, Callable[[str], Any]]]:
    """Each calls a function of this file in a new process. Their caches begin empty."""

    def call(source: Path, cache: Path, function: str) -> Any:
        environment = {**os.environ, "PYTHONPATH": str(source), "NUMBA_CACHE_DIR": str(cache)}
        program = f"import common, generated, json; common.use_threads(1); print(json.dumps(generated.{function}()))"
        command = [sys.executable, "-c", program]
        return json.loads(subprocess.check_output(command, cwd=ROOT / "benchmarks", env=environment))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "archive", RELEASE, "convexsnn"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", name], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", name], check=True)
        yield {"now": partial(call, ROOT, folder / "new"), "then": partial(call, folder, folder / "old")}


def _both_passes(layer: Any, x: torch.Tensor) -> Callable[[], Any]:
    with torch.no_grad():
        cotangent = torch.randn_like(layer(x)[0])
    wanted = [value for value in (x, *layer.parameters()) if value.requires_grad]
    return lambda: torch.autograd.grad(layer(x)[0], wanted, cotangent)


def time_of_first_use() -> float:
    layer, x = cs.LIF(8, 32, recurrent=True, adaptation=True), torch.randn(10, 4, 8)
    return once(lambda: layer(x)[0].sum().backward())[0]


def first_use() -> None:
    """It includes the imports that the call makes, but not those of torch and convexsnn."""
    with _versions() as versions:
        times = {name: [call("time_of_first_use") for _ in range(2)] for name, call in versions.items()}
    pairs = zip(("no cache", "a cache"), times["now"], times["then"], strict=True)
    rows = [(name, duration(now), duration(then), then / now) for name, now, then in pairs]
    table("First use of a recurrent adaptive LIF", ["with", "now", RELEASE, "ratio"], rows)


def times_of_layers() -> dict[str, float]:
    torch.manual_seed(0)
    runners: dict[str, Callable[[], Any]] = {}
    kinds: dict[str, dict[str, Any]] = {
        "LIF": {},
        "recurrent LIF": {"recurrent": True},
        "adaptive LIF": {"recurrent": True, "adaptation": True, "learn_decay": True},
    }
    for steps, batch, K, N in SIZES:
        x = torch.randn(steps, batch, K)
        runners |= {f"{name}, N = {N}": _both_passes(cs.LIF(K, N, **options), x) for name, options in kinds.items()}
    x, maps = torch.randn(100, 32, 32), torch.randn(25, 32, 16, 28, 28, requires_grad=True)
    for name in cs.surrogates.__all__:
        runners[name] = _both_passes(cs.LIF(32, 128, surrogate=getattr(cs.surrogates, name)()), x)
    runners["complex decay and a synapse"] = _both_passes(cs.LIF(32, 128, decay=0.9j, synapse=0.5), x)
    runners["700 inputs"] = _both_passes(cs.LIF(700, 128, recurrent=True), torch.randn(100, 32, 700))
    runners["Neurons"] = _both_passes(cs.Neurons(), maps)
    runners["Readout"] = _both_passes(cs.Readout(128, 10), torch.randn(100, 64, 128, requires_grad=True))
    layer, step = cs.LIF(16, 100, recurrent=True), torch.randn(1, 1, 16)
    single = {"one step": _both_passes(layer, step)}
    single["one step, forward"] = torch.no_grad()(partial(layer, step, layer(step)[1].detach()))
    return race(runners, 10) | race_in_loops(single, 50, 30)


def against_release() -> None:
    with _versions() as versions:
        turns = [{name: call("times_of_layers") for name, call in versions.items()} for _ in range(TURNS)]

    def row(case: str) -> tuple[object, ...]:
        now, then = (min(turn[name][case] for turn in turns) for name in ("now", "then"))
        return case, duration(now), duration(then), then / now

    table("Forward and backward", ["layer", "now", RELEASE, "ratio"], map(row, turns[0]["now"]))


def memory() -> None:
    """The output counts, and nothing can spare it."""
    x = torch.randn(10_000, 16, 32)
    kinds: dict[str, Any] = {"LIF": cs.LIF, "adaptive LIF": partial(cs.LIF, adaptation=True)}
    kinds["Izhikevich"] = partial(cs.Population, cs.cells.Izhikevich())

    def row(name: str) -> tuple[object, ...]:
        runners, sizes = {}, {}
        for every in (None, 200):
            torch.manual_seed(0)
            layer = kinds[name](32, 128, recurrent=True, checkpoint_every=every)
            layer.recurrent_weight.data /= 10  # or the gradient of so long a run would overflow
            runners[str(every)] = _both_passes(layer, x)
        times = race(runners)
        for every_name, run in runners.items():
            buffers._spare.clear()  # memory that we keep from earlier calls must count too
            sizes[every_name] = peak_megabytes(run)
        (plain, sparing), (quick, slow) = sizes.values(), times.values()
        return name, round(plain), round(sparing), sparing / plain, slow / quick

    header = ["recurrent layer", "MB", "with checkpoint_every=200", "share", "ratio of times"]
    table("Memory that 10,000 steps of 16 items and 128 neurons add", header, map(row, kinds))


def _accuracy_on_timing(seed: int, learned: bool, widest: float) -> float:
    """Each channel fires once, and a class is a set of channels that fire together. Each then has its own lag."""
    torch.manual_seed(seed)
    members, lags = torch.rand(10, 20).argsort(1) < 8, torch.randint(16, (20,))
    delay = cs.LearnedDelay(20, 20).requires_grad_(learned)
    net = cs.Stack(delay, cs.LIF(20, 64, decay=0.7), cs.Readout(64, 10, 0.7))

    def scores(items: int) -> tuple[torch.Tensor, torch.Tensor]:
        labels = torch.randint(10, (items,))
        times = torch.where(members[labels], torch.randint(30, (items, 1)), torch.randint(30, (items, 20))) + lags
        return net(torch.nn.functional.one_hot(times, 70).permute(2, 0, 1).float())[0].amax(0), labels

    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for step in range(600):
        delay.width = max(1, widest * (1 - step / 400))
        found, labels = scores(64)
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(10 * found, labels).backward()
        optimizer.step()
    delay.round_()
    found, labels = scores(2000)
    return float((found.argmax(1) == labels).float().mean())


def delays() -> None:
    settings = {"fixed": (False, 1), "learned": (True, 1), "learned, from width=6": (True, 6)}
    seeds = range(10, 15)  # the task was chosen on others
    rows = ((name, *(_accuracy_on_timing(seed, *setting) for seed in seeds)) for name, setting in settings.items())
    table("Accuracy on fresh patterns, with whole delays", ["delays", *map(str, seeds)], rows)


if __name__ == "__main__":
    start(__doc__, first_use, against_release, memory, delays)
