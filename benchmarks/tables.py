"""Fits of synthetic tables: against a line and max-affine fitting, as quantiles, and their cost for many rows."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import torch
from common import TRAIN, duration, once, peak_megabytes, race, start, table

import convexsnn as cs

PLANES = 100
SCALES, OFFSETS = np.array([1e-3, 1.0, 50.0, 1e5]), np.array([0.0, -3.0, 200.0, 1e6])


def sample(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Four features in very different units, and a convex cost in the millions."""
    u = rng.uniform(-1, 1, (rows, 4))
    cost = (u[:, :2] ** 2).sum(1) + np.logaddexp(2 * u[:, 2], -u[:, 3]) + np.abs(u[:, 0] - u[:, 3]) / 2 + u[:, 1]
    return u * SCALES + OFFSETS, 1e6 * cost


def fit(rows: int, rng: np.random.Generator, folder: str) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Run the command on noisy rows. Returns them, its seconds and its peak megabytes."""
    x, y = sample(rows, rng)
    y += 1e5 * rng.normal(size=rows)
    np.savetxt(f"{folder}/costs.csv", np.c_[x, y], "%.10g", ",", header="a,b,c,d,cost", comments="")
    arguments = ["experiment=table", f"data.path={folder}/costs.csv", "data.target=cost", f"output_dir={folder}"]
    command = [sys.executable, str(TRAIN), *arguments, "trainer.progress_bar=false"]
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise RuntimeError("the run failed")
    return x, y, time.perf_counter() - began, usage.ru_maxrss / 1024


def with_ones(x: np.ndarray) -> np.ndarray:
    return np.c_[(x - OFFSETS) / SCALES, np.ones(len(x))]


def max_affine(x: np.ndarray, y: np.ndarray, planes: int, rng: np.random.Generator) -> np.ndarray:
    """Least-squares partition fitting from ten starts, keeping the iterate that is best on a tenth of the rows."""
    (held, x), (y_held, y), best = np.split(x, [len(x) // 10]), np.split(y, [len(y) // 10]), (np.inf, np.empty(0))
    for _ in range(10):
        owner = ((x[:, None] - rng.choice(x, planes, replace=False)) ** 2).sum(2).argmin(1)
        for _ in range(50):
            cells = [cell for plane in range(planes) if (cell := owner == plane).sum() > x.shape[1]]
            weights = np.stack([np.linalg.lstsq(x[cell], y[cell])[0] for cell in cells], axis=1)
            owner = (x @ weights).argmax(1)
            best = min(best, (np.square((held @ weights).max(1) - y_held).mean(), weights), key=lambda pair: pair[0])
    return best[1]


def accuracy() -> None:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        x, y, *_ = fit(5000, rng, folder)
        model = cs.load(f"{folder}/model.pt").requires_grad_(False)
    neurons = next(module.num_neurons for module in model.modules() if isinstance(module, cs.ConvexSNN))
    fresh, truth = sample(20_000, rng)
    guesses = {
        "linear": with_ones(fresh) @ np.linalg.lstsq(with_ones(x), y)[0],
        f"spikes, {neurons} neurons": model(torch.from_numpy(fresh))[:, 0].numpy(),
        f"max-affine, {PLANES} planes": (with_ones(fresh) @ max_affine(with_ones(x), y, PLANES, rng)).max(1),
    }
    errors = {name: float(np.sqrt(np.square(guess - truth).mean())) for name, guess in guesses.items()}
    rows = [(name, f"{error:,.0f}", error / errors["linear"]) for name, error in errors.items()]
    table("5,000 noisy rows", ["", "RMSE against the noise-free function", "share of the linear fit's"], rows)


def quantiles() -> None:
    """The noise grows with the first feature."""

    def noisy(rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        x, y = sample(rows, rng)
        return x, y + 1e5 * (3 + 2 * x[:, 0] / SCALES[0]) * rng.normal(size=rows)

    def row(shape: str, seed: int) -> tuple[object, ...]:
        rng = np.random.default_rng(seed)
        model = cs.SpikingRegressor(shape, quantile=0.9, random_state=seed).fit(*noisy(5000, rng))
        x, y = noisy(10_000, rng)
        covered, quiet = y <= model.predict(x), x[:, 0] < 0
        return shape, seed, *(f"{part.mean():.1%}" for part in (covered, covered[quiet], covered[~quiet]))

    rows = (row(shape, seed) for shape in ("convex", "any") for seed in range(2))
    table("The 0.9 quantile, after 5,000 rows", ["shape", "seed", "covers", "of the quiet half", "of the noisy"], rows)


def estimator() -> None:
    def row(shape: str, rows: int) -> tuple[str, ...]:
        rng, model = np.random.default_rng(0), cs.SpikingRegressor(shape, random_state=0)
        x, y = sample(rows, rng)
        y += 1e5 * rng.normal(size=rows)
        seconds, megabytes = once(lambda: peak_megabytes(lambda: model.fit(x, y)))
        each = race({"": lambda: model.predict(x[:1000])}, 2)[""] / 1000
        (planes,) = model._planes
        off = np.sqrt(np.square(model.predict(x[:1000]) - planes(x[:1000])).mean()) / y.std()
        return shape, f"{rows:,}", duration(seconds), f"{megabytes:,.0f} MB", duration(each), f"{off:.3%}"

    sizes = [("convex", 1000), ("any", 1000), ("convex", 100_000), ("convex", 300_000), ("convex", 1_000_000)]
    header = ["shape", "rows", "fit", "added memory", "a prediction", "spikes off the planes"]
    table("SpikingRegressor", header, (row(*size) for size in sizes))


def scaling() -> None:
    def row(rows: int) -> tuple[str, ...]:
        with tempfile.TemporaryDirectory() as folder:
            *_, seconds, megabytes = fit(rows, np.random.default_rng(0), folder)
        return f"{rows:,}", duration(seconds), f"{megabytes:,.0f} MB"

    table("The whole command", ["rows", "time", "peak memory"], map(row, (100_000, 300_000, 1_000_000)))


if __name__ == "__main__":
    start(__doc__, accuracy, quantiles, estimator, scaling)
