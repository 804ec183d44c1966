"""The lasso, convolutional coding and basis pursuit against FISTA, SPAMS, scikit-learn, HiGHS and spgl1."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
import scipy.optimize
import spams
import spgl1
import torch
from common import once, peak_megabytes, race, relative, standings, start
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_sample_image
from sklearn.decomposition import MiniBatchDictionaryLearning
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import Lasso
from torch import Tensor
from torch.nn import functional

from convexsnn import solve

L1 = 0.1
Map = Callable[[Tensor], Tensor]


def on_and_off(name: str) -> np.ndarray:
    """A photograph's local contrast, split into its positive and its negative part: ``(H, W, 2)``."""
    grey = load_sample_image(name).mean(2) / 255
    detail = grey - gaussian_filter(grey, 4)
    detail /= 8 * np.sqrt(gaussian_filter(detail**2, 4) + 1e-4)  # a patch has about unit length
    return np.stack([detail.clip(min=0), (-detail).clip(min=0)], axis=-1)


def patches(name: str, count: int) -> Tensor:
    found = extract_patches_2d(on_and_off(name), (8, 8), max_patches=count, random_state=0)
    return functional.normalize(torch.from_numpy(found).permute(0, 3, 1, 2).flatten(1), dim=1)


def dictionary(atoms: int) -> Tensor:
    """Non-negative unit atoms, ``(128, atoms)``, learned from another photograph than the one that is coded."""
    options = {"positive_dict": True, "positive_code": True, "fit_algorithm": "cd", "random_state": 0}
    learner = MiniBatchDictionaryLearning(atoms, alpha=L1, max_iter=1, batch_size=256, **options)
    with warnings.catch_warnings(action="ignore"):
        learner.fit(patches("flower.jpg", 8000).numpy())
    return functional.normalize(torch.from_numpy(learner.components_), dim=1).T.contiguous()


def fista(synthesise: Map, analyse: Map, b: Tensor, step: float) -> Iterator[Tensor]:
    """The iterates for x ≥ 0, in place and in the dtype of b."""
    x = y = torch.zeros_like(analyse(b))
    t = 1.0
    while True:
        previous = x
        x = analyse(synthesise(y).sub_(b)).add_(L1).mul_(-step).add_(y).clamp_(min=0)
        before = t
        t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        y = torch.lerp(previous, x, 1 + (before - 1) / t)
        yield x


def to_one_percent(
    spikes: Callable[[float], Tensor], iterates: Callable[[], Iterator[Tensor]], gap: Callable[[Tensor], float]
) -> tuple[dict[str, Callable[[], Tensor]], int]:
    """Each method told beforehand when to stop: FISTA by its iterations, and the spikes by their tolerance."""
    tol = next(tol for tol in (0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.05, 0.01) if gap(spikes(tol)) <= 0.01)
    count = next(count for count, x in enumerate(iterates()) if gap(x) <= 0.01)
    return {"spikes alone": partial(spikes, tol), "FISTA": lambda: next(islice(iterates(), count, None))}, count + 1


def lasso() -> None:
    A = dictionary(400)
    b = patches("china.jpg", 256)
    best = solve.lasso(A, b, L1, positive=True, tol=1e-10).objective
    single = (A.float(), b.float())

    def gap(x: Tensor) -> float:  # of the worst patch
        return float((((x.double() @ A.T - b).square().sum(1) / 2 + L1 * x.sum(1)) / best - 1).max())

    def iterates() -> Iterator[Tensor]:
        atoms = single[0]
        step = 1 / float(torch.linalg.eigvalsh(single[0] @ single[0].T)[-1])
        return fista(lambda x: x @ atoms.T, lambda error: error @ atoms, single[1], step)

    runners, count = to_one_percent(
        lambda tol: solve.lasso(A, b, L1, positive=True, tol=tol, polish=False).x, iterates, gap
    )
    atoms = np.asfortranarray(A)
    signals = np.asfortranarray(b.T)

    def lars(dtype: type) -> Tensor:  # it follows the path to the exact answer, so only the precision can be lowered
        options = {"lambda1": L1, "pos": True, "numThreads": torch.get_num_threads()}
        codes = spams.lasso(signals.astype(dtype, copy=False), D=atoms.astype(dtype, copy=False), **options)
        return torch.from_numpy(codes.toarray().T)

    runners["SPAMS"] = partial(lars, np.float32)
    gaps = {name: gap(run()) for name, run in runners.items()}
    standings(f"256 patches to a 1% gap (FISTA: {count} iterations)", race(runners), worst_gap=gaps)

    def sklearn(tol: float) -> Tensor:
        model = Lasso(
            L1 / len(A), fit_intercept=False, positive=True, precompute=(A.T @ A).numpy(), tol=tol, max_iter=10**5
        )
        return torch.from_numpy(model.fit(A.numpy(), b.numpy().T).coef_)

    tol = next(tol for tol in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6) if gap(sklearn(tol)) <= 1e-6)
    runners = {
        "spikes pick the atoms, linear algebra slides": lambda: solve.lasso(A, b, L1, positive=True, slide=True).x,
        "spikes to 1%, linear algebra polishes": lambda: solve.lasso(A, b, L1, positive=True).x,
        "scikit-learn": partial(sklearn, tol),
    }
    runners["SPAMS"] = partial(lars, next(dtype for dtype in (np.float32, np.float64) if gap(lars(dtype)) <= 1e-6))
    standings(
        "256 patches to a gap of 1e-6", race(runners), worst_gap={name: gap(run()) for name, run in runners.items()}
    )


def _convolutional(atoms: Tensor, size: int) -> None:
    image = torch.from_numpy(on_and_off("china.jpg")[150 : 150 + size, 100 : 100 + size]).permute(2, 0, 1)[None]
    filters = atoms.T.reshape(-1, 2, 8, 8)
    single = atoms.float()

    def synthesise(x: Tensor) -> Tensor:  # as matrix products, which beat conv_transpose2d at this size
        return functional.fold(single @ x, size, 8, stride=4)

    def analyse(error: Tensor) -> Tensor:
        return single.T @ functional.unfold(error, 8, stride=4)

    def objective(x: Tensor) -> float:
        return float((synthesise(x.float()) - image).square().sum() / 2 + L1 * x.sum())

    def spikes(tol: float) -> Tensor:
        return solve.conv_lasso(filters, image, L1, 4, True, tol=tol, polish=False).x.flatten(2)

    probe = analyse(image.float())
    for _ in range(30):  # FISTA is given its step size for nothing
        probe = analyse(synthesise(probe / probe.norm()))
    iterates = partial(fista, synthesise, analyse, image.float(), 1 / float(probe.norm()))
    best = objective(next(islice(iterates(), 2000, None)))
    runners, count = to_one_percent(spikes, iterates, lambda x: objective(x) / best - 1)
    gaps = {name: objective(run()) / best - 1 for name, run in runners.items()}
    memory = {name: f"{peak_megabytes(run):.0f} MB" for name, run in runners.items()}
    title = f"{size} × {size} image, {probe.numel():,} unknowns, to a 1% gap (FISTA: {count} iterations)"
    standings(title, race(runners, 5), gap=gaps, added_memory=memory)


def convolutional() -> None:
    atoms = dictionary(224)
    for size in (52, 208):
        _convolutional(atoms, size)


def pursuit() -> None:
    A = torch.randn(1024, 4096, dtype=torch.float64) / 32
    signal = torch.zeros(4096, dtype=torch.float64)
    signal[torch.randperm(4096)[:20]] = torch.randn(20, dtype=torch.float64).sign()
    b = A @ signal

    def with_spgl1(tol: float) -> Tensor:
        return torch.from_numpy(spgl1.spg_bp(A.numpy(), b.numpy(), opt_tol=tol, bp_tol=tol)[0])

    def highs(method: str) -> np.ndarray | None:
        problem = {"c": np.ones(8192), "A_eq": torch.cat([A, -A], 1).numpy(), "b_eq": b.numpy()}
        return scipy.optimize.linprog(**problem, method=method, options={"time_limit": 300, "presolve": False}).x

    def spikes(tol: float) -> Tensor:
        return solve.basis_pursuit(A, b, tol=tol, polish=False).x

    def loosest(solver: Callable[[float], Tensor]) -> Callable[[], Tensor]:
        return partial(solver, next(t for t in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4) if relative(solver(t), signal) <= 1e-3))

    runners = {"spikes alone": loosest(spikes), "spgl1": loosest(with_spgl1)}
    times = race(runners)
    errors = {name: relative(run(), signal) for name, run in runners.items()}
    for method in ("highs-ds", "highs-ipm"):
        times[method], x = once(partial(highs, method))
        errors[method] = math.nan if x is None else relative(torch.from_numpy(x[:4096] - x[4096:]), signal)
    standings("Basis pursuit, 1,024 × 4,096 (no error means stopped at the time limit)", times, error=errors)


if __name__ == "__main__":
    start(__doc__, lasso, convolutional, pursuit)
