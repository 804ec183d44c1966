"""Sliding is linear algebra, but only spikes ever add a neuron."""

import numpy as np
import pytest
import scipy.optimize
import torch
from awkward import decades, random_program
from helpers import FAST, assert_all_close, device_of, python, relative

from convexsnn import solve
from convexsnn.solve import Status
from convexsnn.solve.core.spikes import BackendNetwork
from convexsnn.solve.core.working_set import WorkingSet

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(6, 10)), RNG.normal(size=6)
FILTERS, IMAGE = RNG.normal(size=(2, 2, 2)), RNG.normal(size=(4, 4))
_, COST, *ROWS = PROGRAM = random_program(0)
CONSTRAINED = {
    "qp": lambda **options: solve.qp(*PROGRAM, **options),
    "qp of equalities": lambda **options: solve.qp(np.eye(10), np.ones(10), A, B, B, **options),
    "singular qp": lambda **options: solve.qp(*random_program(0, rank=3), **options),
    "lp": lambda **options: solve.lp(COST, *ROWS, **options),
    "lasso": lambda **options: solve.lasso(A, B, 0.3, **options),
    "nnls": lambda **options: solve.nnls(A[:, :4], B, **options),
    "basis_pursuit": lambda **options: solve.basis_pursuit(A, B, **options),
    "conv_lasso": lambda **options: solve.conv_lasso(FILTERS, IMAGE, 0.5, **options),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_sliding_gives_the_same_answer_for_fewer_spikes_and_says_so(name):
    slid, usual = CONSTRAINED[name](slide=True), CONSTRAINED[name]()
    assert slid.status == usual.status == Status.OPTIMAL and relative(slid.x, usual.x) < 1e-5
    assert 0 < slid.steps <= usual.steps and slid.raw.any()
    assert "slid by linear algebra" in slid.message and "stalled" not in slid.message
    assert ("slid" in usual.message) == ("stalled" in usual.message)


@pytest.mark.parametrize("slide", [False, True])
@pytest.mark.parametrize("name", CONSTRAINED)
def test_with_no_budget_for_spikes_nothing_is_solved(name, slide):
    sol = CONSTRAINED[name](slide=slide, max_steps=0)
    assert sol.status == Status.UNCONVERGED and "max_steps" in sol.message and sol.x.isfinite().all()


@pytest.mark.parametrize("name", CONSTRAINED)
def test_nor_is_it_in_any_number_of_stages_if_no_neuron_can_fire(name, monkeypatch):
    def silently(self):
        self.stage.margin[:] = -1
        fire(self)

    network = WorkingSet if name == "conv_lasso" else BackendNetwork
    fire = network.fire
    monkeypatch.setattr(network, "fire", silently)
    sol = CONSTRAINED[name](slide=True, backend="reference")
    assert sol.status == Status.UNCONVERGED and sol.steps == 0 and "slid" in sol.message


@pytest.mark.parametrize("name", ["lasso", "nnls"])
def test_every_entry_of_a_slid_answer_has_spiked(name):
    sol = CONSTRAINED[name](slide=True, record=True)
    _, _, neurons = sol.recording.events.T
    used = sol.x.nonzero()[:, 0]
    assert len(used) and torch.isin(used + len(sol.x) * (sol.x[used] < 0), neurons.long()).all()
    assert len(neurons) == sol.steps == sol.recording.steps[-1]


@pytest.mark.parametrize("backend", ["reference", *FAST[1:]])
@pytest.mark.parametrize("name", ["qp", "lp", "nnls"])
def test_other_back_ends_supply_the_spikes(name, backend):
    P, q, rows, lower, upper = (
        torch.from_numpy(value).to(device_of(backend)) for value in random_program(1, n=3, m=5, rank=3, equalities=1)
    )

    def results(backend):
        options = {"slide": True, "record": True, "backend": backend}
        given = [value.to(device_of(backend)) for value in (P, torch.stack([q, -q]), rows, lower, upper)]
        sol = {"qp": lambda: solve.qp(*given, **options), "lp": lambda: solve.lp(*given[1:], **options)}.get(
            name, lambda: solve.nnls(*given[:2], **options)
        )()
        assert not sol.status.any() and sol.x.device.type == device_of(backend)
        assert len(sol.recording.events) == sol.steps.sum() > 0
        return sol.x, sol.dual, sol.raw

    assert_all_close(results(backend), results("numba"), 1e-6)


def test_the_solvers_run_without_numba():
    code = """
import sys; sys.modules["numba"] = None
import convexsnn as cs
for slide in (False, True):
    print(*cs.solve.lp([-1, -1], [[1, 2], [3, 1]], None, [4, 6], slide=slide).x.tolist(), end=" ")
    print(*cs.solve.lasso([[1, 0], [0, 2]], [3, -1], 1.0, slide=slide).x.tolist(), end=" ")
"""
    done = python("-c", code)
    assert "slow reference" in done.stderr
    assert list(map(float, done.stdout.split())) == pytest.approx([1.6, 1.2, 2, -0.25] * 2), done.stderr


@pytest.mark.parametrize("slide", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_badly_scaled_degenerate_linear_programs(seed, slide):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(5, 40, 2)
    rows = rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < 0.4)
    inside, c = rng.uniform(size=n) * (rng.uniform(size=n) < 0.5), rng.normal(size=n)
    upper, fixed = rows @ inside + rng.uniform(size=m) * (np.arange(m) > m / 2), np.arange(m) < m / 6
    best = scipy.optimize.linprog(c, rows[~fixed], upper[~fixed], rows[fixed], upper[fixed], bounds=(0, 10)).fun
    lower, upper = np.r_[np.where(fixed, upper, -np.inf), np.zeros(n)], np.r_[upper, np.full(n, 10.0)]
    units, scales = decades(rng, 4, n), decades(rng, 4, m + n)
    rows = np.vstack([rows, np.eye(n)]) / units * scales[:, None]
    sol = solve.lp(c / units, rows, lower * scales, upper * scales, slide=slide)
    assert sol.status == Status.OPTIMAL and float(sol.objective) == pytest.approx(best, rel=1e-6, abs=1e-6)


def test_klee_and_mintys_cube():
    n = 12
    rows = np.tril(2.0 ** (np.arange(n)[:, None] - np.arange(n) + 1), -1) + np.eye(n)
    bounds = np.r_[np.full(n, -np.inf), np.zeros(n)], np.r_[5.0 ** np.arange(1, n + 1), np.full(n, np.inf)]
    sol = solve.lp(-(2.0 ** np.arange(n)[::-1]), np.vstack([rows, np.eye(n)]), *bounds)
    assert sol.status == Status.OPTIMAL and float(sol.objective) == pytest.approx(-(5.0**n))


def test_beales_cycling_example():
    rows = np.vstack([[[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]], -np.eye(4)])
    sol = solve.lp([-0.75, 20, -0.5, 6], rows, None, [0, 0, 1, 0, 0, 0, 0], slide=True)
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx([1, 0, 1, 0], abs=1e-9)
