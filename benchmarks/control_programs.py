"""Single QPs of predictive control against DAQP, where what a call costs beside its solve decides the race."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy.linalg
import with_daqp
from common import data_folder, race_in_loops, standings, start

from convexsnn import solve


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _race(title: str, program: Program, calls: int) -> None:
    """DAQP and ``qp`` start from the matrices at each call. None is given a warm start."""
    P, q, A, lower, upper = program
    prepared = solve.PreparedQP(P, A, slide=True)
    runners: dict[str, Callable[[], Any]] = {
        "DAQP": partial(daqp.solve, *with_daqp.arguments(*program)),
        "PreparedQP": partial(prepared.solve, q, lower, upper),
        "qp": partial(solve.qp, *program, slide=True),
    }
    theirs, *_ = runners["DAQP"]()
    ours = {name: run() for name, run in runners.items() if name != "DAQP"}
    assert all(found.status == solve.Status.OPTIMAL for found in ours.values())
    apart = {
        name: float(np.linalg.norm(found.x.numpy() - theirs) / np.linalg.norm(theirs)) for name, found in ours.items()
    }
    standings(title, race_in_loops(runners, calls, 25), x_differs_by=apart)


def robots() -> None:
    """``--data`` is a folder with ``mpc_*.npz`` files, as for ``programs.py public``."""
    for path in sorted(data_folder().glob("mpc_*.npz")):
        data = np.load(path)
        program = Program(*(np.ascontiguousarray(data[key]) for key in ("P", "q", "A", "l", "u")))
        _race("{}: {} rows, {} variables".format(path.stem, *program.A.shape), program, 100)


def walking(unweighted: int, steps: int = 16) -> Program:
    """A body with 12 states on four feet, each of which pushes inside a friction pyramid. The states are variables too.

    So many of the states have no cost, which makes P singular.
    """
    rng = np.random.default_rng(0)
    dynamics = np.eye(12) + 0.03 * np.eye(12, k=6)
    pushes = np.vstack([np.zeros((6, 12)), 0.03 * rng.normal(size=(6, 12))])
    pyramid = np.array([[1, 0, -0.6], [-1, 0, -0.6], [0, 1, -0.6], [0, -1, -0.6]])
    each = np.eye(steps)
    n = 24 * steps
    motion = np.hstack([np.eye(12 * steps) - np.kron(np.eye(steps, k=-1), dynamics), -np.kron(each, pushes)])
    friction = np.hstack([np.zeros((16 * steps, 12 * steps)), np.kron(each, scipy.linalg.block_diag(*[pyramid] * 4))])
    arrival = np.r_[dynamics @ rng.normal(size=12) * 0.2, np.zeros(12 * steps - 12)]
    weights = np.r_[np.tile(rng.uniform(1, 50, 12) * (np.arange(12) < 12 - unweighted), steps), np.full(n // 2, 0.05)]
    usual = np.r_[np.zeros(n // 2), np.tile([0, 0, 2.0], 4 * steps)]
    lower = np.r_[arrival, np.full(len(friction), -np.inf), np.full(n, -8.0)]
    upper = np.r_[arrival, np.zeros(len(friction)), np.full(n, 8.0)]
    return Program(np.diag(weights), -weights * usual, np.vstack([motion, friction, np.eye(n)]), lower, upper)


def structured() -> None:
    _race("384 variables and 832 rows, 192 of them equalities", walking(unweighted=0), 1)
    _race("The same, with three of the states left out of the cost", walking(unweighted=3), 1)


if __name__ == "__main__":
    start(__doc__, robots, structured)
