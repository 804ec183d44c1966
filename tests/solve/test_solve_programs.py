import cvxpy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from awkward import random_program
from helpers import relative

from convexsnn import solve
from convexsnn.solve import Status

INF = np.inf
I2 = [[1, 0], [0, 1]]


def by_cvxpy(P, q, A, lower, upper):
    x, low = cvxpy.Variable(len(q)), np.isfinite(lower)
    cost = cvxpy.quad_form(x, cvxpy.psd_wrap(P)) / 2 + q @ x
    value = cvxpy.Problem(cvxpy.Minimize(cost), [A @ x <= upper, A[low] @ x >= lower[low]]).solve("CLARABEL")
    return torch.from_numpy(x.value), value


@pytest.mark.parametrize("rank", [8, 3, 0])
@pytest.mark.parametrize("seed", range(3))
def test_random_programs_match_cvxpy(seed, rank):
    P, q, A, lower, upper = program = random_program(seed, rank=rank)
    sol, (x, value) = solve.qp(*program), by_cvxpy(*program)
    assert sol.status == Status.OPTIMAL and sol.residual <= 1e-6
    assert float(sol.objective) == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert P @ sol.x.numpy() + q + A.T @ sol.dual.numpy() == pytest.approx(0, abs=1e-5)
    if rank == 8:
        assert float(sol.raw_objective) == pytest.approx(value, rel=0.01) and relative(sol.raw, x) < 0.05


def test_a_linear_program_matches_highs():
    rng = np.random.default_rng(0)
    A, b, c = rng.uniform(size=(12, 20)), rng.uniform(1, 2, 12), -rng.uniform(size=20)
    sol = solve.lp(c, scipy.sparse.csr_array(np.vstack([A, np.eye(20)])), [-INF] * 12 + [0] * 20, [*b] + [INF] * 20)
    assert sol.status == Status.OPTIMAL
    assert sol.x.numpy() == pytest.approx(scipy.optimize.linprog(c, A, b).x, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        pytest.param((I2, [-1, -2], [[0, 0], [1, 1]], [-1, -INF], [1, 1]), [0, 1], id="harmless zero row"),
        pytest.param((I2, [-1, -2], [[1, 0]], [-INF], [0.5]), [0.5, 2], id="zero column"),
        pytest.param((I2, [0, 0], [[1, 1], [1, 1], [2, 2]], [1, 1, 2], [1, 1, 2]), [0.5, 0.5], id="repeated equality"),
        pytest.param((I2, [5, 5], [[1, 1], [1, -1]], [3, 1], [3, 1]), [2, 1], id="only equalities"),
        pytest.param(([[2, 0], [0, 4]], [-2, 8]), [1, -2], id="no constraints"),
        pytest.param(([[2, 0], [0, 4]], [-2, 8], np.zeros((0, 2)), [], []), [1, -2], id="no rows"),
        pytest.param((np.zeros((2, 2)), [1, -1], I2, [0, 0], [2, 3]), [0, 3], id="P = 0"),
        pytest.param((I2, [0, 0], I2, -1, 1), [0, 0], id="q = 0"),
        pytest.param((I2, [-3, 0], I2, [-1e30, -1e30], [1, 1e30]), [1, 0], id="huge bounds"),
        pytest.param((torch.eye(2), np.array([-1, -2]), [[1.0, 1.0]], None, [1]), [0, 1], id="mixed dtypes"),
    ],
)
@pytest.mark.parametrize("slide", [False, True])
def test_degenerate_programs(problem, x, slide):
    sol = solve.qp(*problem, slide=slide)
    assert sol.status == Status.OPTIMAL and sol.x.dtype == torch.float64
    assert sol.x.tolist() == pytest.approx(x, abs=1e-6)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param((I2, [1, 1], [[0, 0]], [1], [2]), id="zero row"),
        pytest.param(([[1]], [0], [[1], [1]], [-INF, 1e-4], [0, INF]), id="a narrow gap"),
        pytest.param(([[0]], [1], [[1], [1]], [-INF, 1e-4], [0, INF]), id="a narrow gap in an LP"),
        pytest.param((I2, [1, 1], [[1, 1], [1, 1]], [1, 2], [1, 2]), id="equalities"),
        pytest.param((I2, [1, 1], [[1, 0]], [2], [1]), id="crossed bounds"),
        pytest.param((I2, [1, 1], [[1, 0], [0, 1], [1, 1]], [1, 1, -INF], [INF, INF, 1]), id="a triangle"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"slide": True}, {"polish": False}], ids=str)
def test_infeasible_programs(problem, options):
    sol = solve.qp(*problem, **options)
    assert sol.status == Status.INFEASIBLE and "loosen" in sol.message and sol.x.isfinite().all()


@pytest.mark.parametrize(
    "problem", [(np.zeros((2, 2)), [-1, 0], [[1, -1]], [0], [INF]), ([[1, 0], [0, 0]], [0, 1]), ([[0]], [1])]
)
@pytest.mark.parametrize("options", [{}, {"slide": True}, {"polish": False}], ids=str)
def test_unbounded_programs(problem, options):
    sol = solve.qp(*problem, **options)
    assert sol.status == Status.UNBOUNDED and "add a bound" in sol.message and sol.x.isfinite().all()


def test_an_infeasible_item_does_not_spoil_its_batch():
    sol = solve.qp([[1]], [-3], [[1], [1]], [[-INF, 0], [-INF, 2], [-INF, 0]], [[1, INF], [1, INF], [5, INF]])
    assert sol.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL] and "item 1" in sol.message
    assert sol.x[[0, 2], 0].tolist() == pytest.approx([1, 3])


@pytest.mark.parametrize("rank", [8, 0])
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_scaling_the_objective_leaves_x_unchanged(factor, rank):
    P, q, *rest = random_program(1, rank=rank)
    sol = solve.qp(factor * P, factor * q, *rest)
    assert sol.status == Status.OPTIMAL and relative(sol.x, solve.qp(P, q, *rest).x) < 1e-6


def test_a_batch_equals_a_loop():
    P, _, *rest = random_program(2)
    q = torch.randn(2, 2, 8, dtype=torch.float64)
    sol = solve.qp(P, q, *rest)
    assert sol.status.shape == (2, 2) and sol.dual.shape == (2, 2, 14)
    assert relative(sol.x.flatten(0, 1), torch.stack([solve.qp(P, one, *rest).x for one in q.flatten(0, 1)])) < 1e-6
    assert solve.qp(P, q[:0], *rest).x.shape == (0, 2, 8)


def test_a_warm_start_saves_spikes():
    P, q, *rest = random_program(0)
    first, cold = solve.qp(P, q, *rest), solve.qp(P, q + 1e-3, *rest)
    warm = solve.qp(P, q + 1e-3, *rest, warm_start=first)
    assert warm.status == Status.OPTIMAL and relative(warm.x, cold.x) < 1e-6 and warm.steps < cold.steps / 2


def test_the_spikes_alone_can_meet_the_tolerance():
    sol = solve.qp(*random_program(0), polish=False)
    assert sol.status == Status.OPTIMAL and torch.equal(sol.x, sol.raw)
    assert relative(sol.x, by_cvxpy(*random_program(0))[0]) < 1e-4


def test_float32_stays_float32():
    sol = solve.qp(*(torch.tensor(value).float() for value in random_program(0)))
    assert sol.status == Status.OPTIMAL and sol.x.dtype == torch.float32
    assert relative(sol.x, by_cvxpy(*random_program(0))[0]) < 1e-4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": [np.nan, 0]}, "q must be finite"),
        ({"upper": [np.nan, 0]}, "upper holds NaN"),
        ({"P": [[1, 0], [0, -1]]}, "indefinite"),
        ({"P": [[1, 1], [0, 1]]}, "symmetric"),
        ({"A": [[1, 0, 0]]}, r"A \(to match q\) must have shape"),
        ({"lower": [0, 0, 0]}, "lower must have shape"),
        ({"q": np.zeros((3, 2)), "lower": np.zeros((2, 2))}, "batch shapes"),
        ({"P": [[1, 0], [0]]}, "P must be a rectangular"),
        ({"P": [I2, [[1, 0], [0, -1]]]}, r"P \(matrix 1\) must be positive"),
        ({"P": [I2] * 3, "A": [I2] * 2}, "batch shapes"),
        ({"A": [I2] * 3, "q": np.zeros((2, 2))}, "batch shapes"),
        ({"warm_start": [1, 2, 3]}, "warm_start must have shape"),
        ({"slide": True, "polish": False}, "slide=True"),
        ({"tol": 0}, "tol"),
        ({"max_steps": -1}, "max_steps"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        solve.qp(**{"P": I2, "q": [1, 1], "A": I2, "lower": [0, 0], "upper": [1, 1], **change})


@pytest.mark.parametrize("options", [{"slide": True}, {}, {"polish": False, "tol": 1e-3}], ids=str)
def test_a_warm_start_spares_spikes_and_a_useless_one_is_dropped(options):
    root, A, q = (torch.randn(shape, dtype=torch.float64) for shape in ((12, 12), (20, 12), (8, 12)))
    problem = solve.PreparedQP(root @ root.T / 12 + torch.eye(12), A, **options)

    def steps(q, start=None):
        found = problem.solve(5 * q, -1, 1, warm_start=start)
        assert not found.status.any()
        return found.steps

    start = problem.solve(5 * q, -1, 1)
    assert steps(q).all() and not steps(q, start).any()
    assert steps(1.01 * q, start).sum() < steps(1.01 * q).sum()
    assert torch.equal(steps(-q, start), steps(-q))
