"""OPTIMAL means that no clearly better point exists, however the problem is scaled."""

import awkward
import numpy as np
import pytest
import scipy.optimize
import torch
from torch.nn.functional import conv_transpose2d

from convexsnn import solve
from convexsnn.solve import Status
from convexsnn.solve.core.working_set import WorkingSet

INF = np.inf
HEAVY = [[0.9, 0, 0.5], [0.5, 0.2, 0.5], [0.6, 0.2, 0.5], [1e3] * 3], [0.1, 0.9, 0, 1e3]
HEAVY_X = [0, 0.534884, 0.465116]
YEARS = [[1, 2018], [1, 2019], [1, 2020]], [100, 100.1, 100.2]
SEEDS = range(4)
BUDGET = {"max_steps": 2_000_000}  # a fiftieth of the default, so that stalled spikes are noticed as much sooner


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_heavy_row_does_not_hide_the_others(dtype):
    sol = solve.nnls(*map(dtype, HEAVY))
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx(HEAVY_X, abs=1e-6)


@pytest.mark.parametrize("polish", [True, False])
def test_nor_does_it_in_the_same_problem_written_as_a_qp(polish):
    A, b = map(np.array, HEAVY)
    sol = solve.qp(A.T @ A, -b @ A, np.eye(3), 0, polish=polish)
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx(HEAVY_X, abs=1e-6 if polish else 3e-3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_offset_does_not_hide_the_slope(dtype):
    for sol in (solve.lasso(*map(dtype, YEARS), 0), solve.lstsq(*map(dtype, YEARS))):
        assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx([-101.8, 0.1], rel=1e-4)


@pytest.mark.parametrize("far", [1e3, 1e8, 1e18])
def test_far_bounds_cost_no_more_spikes_than_none(far):
    def bounded_by(B):
        return solve.lp([-1, -1], [[1, 2], [3, 1], [1, 0], [0, 1]], [-B, -B, 0, 0], [4, 6, B, B])

    sol = bounded_by(far)
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx([1.6, 1.2])
    assert sol.steps == bounded_by(INF).steps


def test_a_tiny_bound_does_not_stop_a_linear_program():
    sol = solve.lp([-1, -1], [[1, 2], [3, 1], [1, 0], [0, 1]], [-INF, -INF, 1e-12, 0], [4, 6, INF, INF])
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx([1.6, 1.2])


def excess(A, b, sol, x, l1=0.0):
    """How far the objective lies above that of SciPy's x, relative to it and to rounding."""
    best, rounding = awkward.lasso_objective(A, b, x, l1), 1e-9 * (np.abs(A) @ np.abs(x) + np.abs(b))
    return (awkward.lasso_objective(A, b, sol.x.numpy(), l1) - best) / (best + rounding @ rounding)


def fits(A, b, seed, **options):
    """Each least-squares solver's status and excess."""
    l1, free = np.abs(b @ A).max() * 10.0 ** -(1 + 2 * seed), awkward.least_squares(A, b)
    for sol, x, weight in (
        (solve.nnls(A, b, **options), awkward.least_squares(A, b, positive=True), 0),
        (solve.lasso(A, b, 0, **options), free, 0),
        (solve.lasso(A, b, l1, **options), awkward.lasso(A, b, l1), l1),
        (solve.lstsq(A, b, **options), free, 0),
    ):
        yield Status(int(sol.status)), excess(A, b, sol, x, weight)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", awkward.SYSTEMS)
@pytest.mark.parametrize("slide", [False, True])
def test_least_squares_solvers_match_scipy(kind, seed, slide):
    results = list(fits(*awkward.system(kind, seed, wide=seed == 3), seed, slide=slide, **BUDGET))
    assert all(status == Status.OPTIMAL and above < 1e-5 for status, above in results), results


@pytest.mark.parametrize("kind", awkward.SYSTEMS)
def test_spikes_alone_make_no_false_claim(kind):
    results = list(fits(*awkward.system(kind, 1), 1, polish=False, max_steps=20_000))
    assert all(status == Status.UNCONVERGED or above < 1e-5 for status, above in results), results


@pytest.mark.parametrize("seed", SEEDS)
def test_a_ridge_matches_scipy_on_the_stacked_system(seed):
    A, b = awkward.system("heavy rows", seed)
    stacked, padded = np.vstack([A, 0.1 * np.eye(A.shape[1])]), np.r_[b, np.zeros(A.shape[1])]
    sol = solve.lasso(A, b, 0, l2=0.005, positive=True, **BUDGET)
    assert sol.status == Status.OPTIMAL
    assert excess(stacked, padded, sol, awkward.least_squares(stacked, padded, positive=True)) < 1e-5


def test_float32_data_of_low_rank_are_not_fitted_to_their_rounding():
    A, b = torch.randn(15, 3) @ torch.randn(3, 6), torch.randn(15)
    shortest = np.linalg.lstsq(A.double().numpy(), b.double().numpy(), rcond=1e-5)[0]
    sol = solve.lstsq(A, b)
    assert sol.status == solve.lasso(A, b, 0).status == Status.OPTIMAL
    assert sol.x.numpy() == pytest.approx(shortest, abs=1e-5)


def test_a_target_that_no_column_explains():
    A = np.random.default_rng(0).normal(size=(9, 4))
    b = scipy.linalg.null_space(A.T)[:, 0]
    for sol in (solve.nnls(A, b), solve.lasso(A, b, 0), solve.lstsq(A, b)):
        assert sol.status == Status.OPTIMAL and sol.x.abs().max() < 1e-12


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("l1", [0, 1e-4])
def test_filters_with_a_large_common_part(l1, positive):
    filters, image = torch.randn(2, 3, 3).double() + 1e3, torch.randn(9, 9).double() + 5e3
    A = conv_transpose2d(torch.eye(32).double().reshape(32, 2, 4, 4), filters[:, None], stride=2).flatten(1).T.numpy()
    sol, b = solve.conv_lasso(filters, image, l1, 2, positive, **BUDGET), image.flatten().numpy()
    shifted = b - l1 * np.linalg.pinv(A).sum(0)  # for x ≥ 0, l1 only moves the target
    x = awkward.least_squares(A, shifted, positive) if positive or not l1 else awkward.lasso(A, b, l1)
    assert sol.status == Status.OPTIMAL and sol.objective <= (1 + 1e-5) * awkward.lasso_objective(A, b, x, l1)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["heavy rows", "nearly parallel rows", "units"])
def test_basis_pursuit_matches_highs(kind, seed):
    rng = np.random.default_rng(seed)
    A, b, mixing = rng.normal(size=(6, 12)), rng.normal(size=6), np.diag(awkward.decades(rng, 8, 6))
    if kind == "nearly parallel rows":
        mixing = np.ones((6, 6)) + 1e-7 * np.eye(6)
    if kind == "units":
        A *= awkward.decades(rng, 3, 12)
    halves = scipy.optimize.linprog(np.ones(24), A_eq=np.c_[A, -A], b_eq=b).x
    sol = solve.basis_pursuit(mixing @ A, mixing @ b, **BUDGET)  # mixing the equations changes no solution
    assert sol.status == Status.OPTIMAL and float(sol.objective) == pytest.approx(halves.sum(), rel=1e-5)
    assert A @ sol.x.numpy() == pytest.approx(b, abs=1e-5)


def test_a_short_column_does_not_make_basis_pursuit_infeasible():
    sol = solve.basis_pursuit([[1, 1e-14], [1, 2e-14]], [1, 2], max_steps=10_000)
    assert sol.status != Status.INFEASIBLE and float(sol.objective) == pytest.approx(1e14)


def shortfall(program, sol):
    """The worst of the objective's excess, the violation, and for a unique answer the squared distance."""
    (P, q, A, lower, upper), best, units = program
    x = sol.x.numpy()
    terms = best @ P @ best + np.abs(q * best).sum() + np.abs(q * units).min()
    above = (x - best) @ (P @ (x + best) / 2 + q) / terms
    violation = np.maximum(lower - A @ x, A @ x - upper) / (np.abs(A) @ units)
    return max(above, violation.max(), P.any() * np.square((x - best) / units).max())


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("linear", [True, False], ids=["lp", "qp"])
@pytest.mark.parametrize("kind", awkward.PROGRAMS)
@pytest.mark.parametrize("slide", [False, True])
def test_programs_match_scipy(kind, linear, seed, slide):
    program = awkward.program(kind, seed, linear)
    sol = solve.qp(*program.problem, slide=slide, **BUDGET)
    assert sol.status == Status.OPTIMAL and shortfall(program, sol) < 1e-5


@pytest.mark.parametrize("linear", [True, False], ids=["lp", "qp"])
@pytest.mark.parametrize("kind", awkward.PROGRAMS)
def test_spikes_alone_make_no_false_claim_on_programs(kind, linear):
    program = awkward.program(kind, 2, linear)
    sol = solve.qp(*program.problem, polish=False, max_steps=20_000)
    assert sol.status == Status.UNCONVERGED or (sol.status == Status.OPTIMAL and shortfall(program, sol) < 1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_units_change_no_proof(seed):
    units = awkward.decades(np.random.default_rng(seed), 6, 2)
    triangle, cone = np.array([[1, 0], [0, 1], [1, 1]]) / units, np.array([[1, -1], [-1, 2]]) / units
    assert solve.lp([1, 1] / units, triangle, [1, 1, -INF], [INF, INF, 1.999]).status == Status.INFEASIBLE
    assert solve.lp([-1, 0] / units, cone, 0).status == Status.UNBOUNDED


def test_only_the_stalled_items_of_a_batch_slide_and_the_message_says_so():
    P, q, A, lower, upper = awkward.program("wedge", 4, linear=False).problem
    sol = solve.qp(P, q, A, lower, [upper, np.full_like(upper, INF), upper], max_steps=200_000)
    assert (sol.status == Status.OPTIMAL).all() and "in 2 of 3 the spikes alone stalled" in sol.message
    assert "stalled" not in solve.nnls(np.eye(3), [1, 2, -1]).message


def test_raw_and_unpolished_results_never_slide():
    sol, alone = solve.nnls(*HEAVY, record=True), solve.nnls(*HEAVY, polish=False, record=True, max_steps=10**6)
    assert sol.raw_objective > 1.01 * sol.objective and sol.raw_objective in alone.recording.objective
    assert torch.equal(alone.x, alone.raw) and "slid" not in alone.message


def test_a_face_too_large_to_factorise_still_gets_a_check(monkeypatch):
    monkeypatch.setattr("convexsnn.solve.problems.lasso._MOST_RIDGED", 0)
    monkeypatch.setattr(WorkingSet, "_most_seats", lambda _: 0)
    sol = solve.lasso(YEARS[0], [100, 100.1, 100.3], 0, l2=1e-20)
    assert "slid" not in sol.message
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx([-202.7167, 0.15], rel=1e-4)
