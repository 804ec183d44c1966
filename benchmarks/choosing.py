"""What the spikes are worth with ``slide=True``, where they only choose which constraints enter."""

from collections.abc import Callable, Iterator
from functools import partial

import control_programs
import numpy as np
import programs
import sparse
from common import duration, race, relative, start, table
from most_violated import without_spikes

from convexsnn import solve

Array = np.ndarray
Run = Callable[[], solve.Solution]


def _prepared(P: Array, q: Array, A: Array, lower: Array, upper: Array) -> Run:
    return partial(solve.PreparedQP(P, A, slide=True).solve, q, lower, upper)


def _problems() -> Iterator[tuple[str, Callable[[], Run]]]:
    for title, make in programs.BATCHES.items():
        batch = make()
        yield title, partial(_prepared, batch.P, batch.q, batch.A, batch.lower(), batch.b)
    yield "One control QP of 384 variables", partial(_prepared, *control_programs.walking(unweighted=0))
    lasso = partial(solve.lasso, sparse.dictionary(400), sparse.patches("china.jpg", 256), sparse.L1, positive=True)
    yield "256 lassos with 400 atoms", lambda: partial(lasso, slide=True)


def choosers() -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for title, make in _problems():
            runners = {"spikes": make(), "most violated": without_spikes(make())}
            ours, theirs = (run() for run in runners.values())
            assert not ours.status.any() and not theirs.status.any() and relative(theirs.x, ours.x) < 1e-6
            by_spikes, by_violation = race(runners, 25, 3).values()
            counts = (float(found.steps.double().mean()) for found in (ours, theirs))
            yield title, duration(by_spikes), duration(by_violation), by_violation / by_spikes, *counts

    header = ["", "spikes", "most violated first", "ratio", "spikes an item", "stages an item without them"]
    table("The same loop and slide, with either way to choose", header, rows())


if __name__ == "__main__":
    start(__doc__, choosers)
