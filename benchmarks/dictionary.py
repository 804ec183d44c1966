"""``experiment=dictionary`` beside scikit-learn and SPAMS: the same patches, first atoms, batches and epochs."""

import contextlib
import io
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import spams
import torch
from common import TRAIN, once, standings, start
from sklearn.decomposition import MiniBatchDictionaryLearning

from convexsnn import solve
from convexsnn.training import fitting
from convexsnn.training.cli import main


def _ours(*options: str) -> tuple[float, Any]:
    """The time of the training loop alone, and the experiment."""
    seen, fit = [], fitting.fit

    def timed(trainer: Any, learner: Any) -> None:
        seconds, _ = once(partial(fit, trainer, learner))
        seen.append((seconds, learner.experiment))

    with tempfile.TemporaryDirectory() as folder:
        arguments = [
            str(TRAIN),
            "experiment=dictionary",
            "trainer.progress_bar=false",
            f"output_dir={folder}",
            *options,
        ]
        with (
            mock.patch.object(fitting, "fit", timed),
            mock.patch.object(sys, "argv", arguments),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            main()
    return seen[0]


def learning() -> None:
    _ours("trainer.max_epochs=1", "data.patches=300")  # loads the kernels
    seconds, run = _ours()
    x = run.x.numpy()
    first = run.first_atoms.numpy()
    l1 = run.coder.l1
    batch = run.cfg.data.batch_size
    epochs = run.cfg.trainer.max_epochs

    def sklearn() -> np.ndarray:
        never_early = {"tol": 0, "max_no_improvement": None}
        options = {"batch_size": batch, "max_iter": epochs, "dict_init": first.copy(), "fit_algorithm": "cd"}
        with warnings.catch_warnings(action="ignore"):
            return MiniBatchDictionaryLearning(len(first), alpha=l1, **options, **never_early).fit(x).components_

    def by_spams() -> np.ndarray:
        options = {"batchsize": batch, "iter": epochs * -(-len(x) // batch), "numThreads": torch.get_num_threads()}
        return spams.trainDL(
            np.asfortranarray(x.T), D=np.asfortranarray(first.T), lambda1=l1, verbose=False, **options
        ).T

    ours = "spikes pick the atoms, linear algebra slides"
    times = {ours: seconds}
    atoms = {ours: run.coder.atoms.detach().numpy()}
    peers: dict[str, Callable[[], np.ndarray]] = {"scikit-learn": sklearn, "SPAMS": by_spams}
    for name, learn in peers.items():
        times[name], atoms[name] = once(learn)
    found = {name: solve.lasso(value.T, run.x_test.double(), l1, slide=True) for name, value in atoms.items()}
    objectives = {name: f"{solution.objective.mean():.4f}" for name, solution in found.items()}
    standings(f"{len(first)} atoms from {len(x):,} patches, {epochs} epochs", times, held_out_objective=objectives)


if __name__ == "__main__":
    start(__doc__, learning)
