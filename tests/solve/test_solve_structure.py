"""Programs with many equalities, atoms that are not written out, and solvers that are used again."""

import pickle

import numpy as np
import pytest
import torch
from awkward import decades, random_program
from helpers import ROOT, relative
from sklearn.linear_model import ElasticNet

from convexsnn import solve
from convexsnn.solve import Status
from convexsnn.solve.core.working_set import WorkingSet

MODES = pytest.mark.parametrize("slide", [False, True])


def with_dependent_equalities(seed):
    """Built round a point that meets the KKT conditions, in uneven units. Also returns its objective."""
    rng = np.random.default_rng(seed)
    n = rng.integers(4, 20)
    rank = rng.integers(2, n)
    equal = rng.normal(size=(rank, n))
    equal[1] = equal[0] + 10 ** rng.uniform(-4, 0) * equal[1]
    equal = rng.permutation(np.vstack([equal, rng.normal(size=(2, rank)) @ equal]))
    A, x = np.vstack([equal, np.eye(n)]), rng.normal(size=n)
    y = np.r_[rng.normal(size=len(equal)), rng.uniform(size=n) * (rng.uniform(size=n) < 0.2)]
    root = rng.normal(size=(rng.choice([n, n - rank, 1]), n))
    P = root.T @ root
    q = -P @ x - y @ A
    lower, upper = A @ x - 3 * (np.arange(len(A)) >= len(equal)), A @ x + (y == 0)
    units, rows = decades(rng, 3, n), decades(rng, 3, len(A))
    program = P * units * units[:, None], q * units, A * units * rows[:, None], lower * rows, upper * rows
    return program, x @ P @ x / 2 + q @ x


@MODES
def test_dependent_and_nearly_parallel_equalities(slide):
    for seed in range(60):
        (P, q, A, lower, upper), best = with_dependent_equalities(seed)
        sol = solve.qp(P, q, A, lower, upper, slide=slide)
        assert sol.status == Status.OPTIMAL and sol.objective.item() == pytest.approx(best, rel=1e-5), seed
        lower[0] = upper[0] = lower[0] + 0.1 * np.abs(A[0] * sol.x.numpy()).sum()
        assert solve.qp(P, q, A, lower, upper, slide=slide).status == Status.INFEASIBLE, seed


def test_a_state_without_a_cost_takes_no_proximal_steps_if_the_dynamics_fix_it():
    # min ½u² with x = 1 + u and x ≤ 0.25. Proximal steps would need more stages than one for each kind of neuron.
    sol = solve.qp(np.diag([0.0, 1]), [0, 0], [[1, -1], [1, 0]], [1, -9], [1, 0.25], slide=True, record=True)
    assert sol.x.tolist() == pytest.approx([0.25, -0.75]) and sol.dual.tolist() == pytest.approx([-0.75, 0.75])
    assert len(sol.recording.steps) <= 2


def test_but_a_p_that_is_convex_only_where_the_equalities_hold_is_refused():
    with pytest.raises(ValueError, match="semidefinite"):
        solve.qp(np.diag([-1.0, 1]), [0, 0], [[1, 0]], [1], [1])


def test_numbers_beyond_float64_are_refused_or_unconverged():
    for size in (1e-300, 1e300):
        try:
            sol = solve.qp(np.diag([size, 0]), [1, 1], [[1 / size, 1], [0, 1]], -1, 1, max_steps=10_000)
        except ValueError as error:
            assert "rescale" in str(error)
        else:
            assert sol.x.isfinite().all() and (sol.status != Status.OPTIMAL or sol.x[1] == pytest.approx(-1))


@pytest.mark.parametrize("rank", [8, 3, 0])
def test_an_earlier_call_leaves_no_trace(rank):
    program = random_program(0, rank=rank)
    first = solve.qp(*program, slide=True)
    kept = first.x.clone()
    solve.qp(*random_program(1, rank=3, equalities=0), record=True)
    with pytest.raises(ValueError, match="q must be finite"):
        solve.qp(program[0], np.full(8, np.nan), *program[2:])
    solve.qp(*random_program(2), slide=True, warm_start=first)
    again = solve.qp(*program, slide=True)
    assert torch.equal(first.x, kept) and torch.equal(again.x, kept) and again.steps == first.steps


@pytest.mark.parametrize("name", ["q", "lower", "upper", "warm_start"])
def test_a_prepared_problem_names_a_nan_and_goes_on(name):
    P, q, A, lower, upper = random_program(0)
    prepared, given = solve.PreparedQP(P, A), {"q": q, "lower": lower, "upper": upper, "warm_start": np.zeros(8)}
    first = prepared.solve(**given)
    with pytest.raises(ValueError, match=f"^{name} .*NaN"):
        prepared.solve(**given | {name: np.r_[given[name][:-1], np.nan]})
    assert torch.equal(prepared.solve(**given).x, first.x)


def test_what_release_d35c778_pickled_still_solves():
    stored = pickle.loads((ROOT / "tests" / "fixtures" / "pickles" / "prepared_qp.pkl").read_bytes())
    vectors = np.float32([-2, -1]), np.float32([-5, 0]), np.float32([2, 2])
    used, unused = (stored[name].solve(*vectors) for name in ("used", "unused"))
    assert used.x.tolist() == pytest.approx([0.5, 1.5]) == stored["solution"].x.tolist() and "slid" in used.message
    assert unused.x.tolist() == pytest.approx([0.5, 1.5], abs=1e-2) and unused.x.dtype == torch.float32
    assert used.x.dtype == torch.float64 and stored["function"] is solve.lasso


@MODES
@pytest.mark.parametrize("positive", [False, True])
def test_a_ridge_on_too_many_atoms_to_write_out(positive, slide):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 2100)), rng.normal(size=30)
    model = ElasticNet(8 / 30, l1_ratio=0.75, fit_intercept=False, positive=positive, tol=1e-13, max_iter=10**6)
    sol = solve.lasso(A, b, 6.0, 1.0, positive, slide=slide)
    assert sol.status == Status.OPTIMAL and relative(sol.x, torch.from_numpy(model.fit(A, b).coef_)) < 1e-5
    assert ("slid" in sol.message) == slide


@pytest.mark.parametrize("seats", [0, 20, 30, 40, 60])
def test_an_image_whose_face_outgrows_its_room_goes_on_by_spikes(seats, monkeypatch):
    rng = np.random.default_rng(0)
    filters, image = rng.normal(size=(3, 3, 3)), rng.normal(size=(9, 9))
    wanted = solve.conv_lasso(filters, image, 3.0)
    monkeypatch.setattr(WorkingSet, "_most_seats", lambda _: seats)
    sol = solve.conv_lasso(filters, image, 3.0, slide=True)
    assert sol.status == Status.OPTIMAL and relative(sol.x, wanted.x) < 1e-5
