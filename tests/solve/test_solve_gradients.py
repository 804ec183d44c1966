"""``differentiable=True``, against finite differences and hand calculations."""

import numpy as np
import pytest
import torch
from awkward import decades, random_program
from helpers import assert_all_close, relative
from torch.autograd import gradcheck

import convexsnn as cs
from convexsnn import solve
from convexsnn.errors import UnsolvedError
from convexsnn.solve import Status

EXACT = {"differentiable": True, "slide": True, "tol": 1e-10}


def leaves(*values):
    return [torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_() for value in values]


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def check(solver, *data):
    def outputs(*given):
        sol = solver(*given)
        assert not sol.status.any() and sol.x.any()
        return sol.x, sol.objective

    assert gradcheck(outputs, leaves(*data), atol=1e-6, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize("matrices", [(), (2,)], ids=["shared", "each"])
@pytest.mark.parametrize("rank", [5, 2, 0])
def test_programs(rank, matrices):
    _, q, A, lower, upper = random_program(3, n=5, m=9, rank=5, equalities=1)

    def solver(root, q, A, level, lower, upper):
        bounds = torch.cat([level, lower]), torch.cat([level, upper])
        return solve.qp(root.mT @ root, q, A, *bounds, **EXACT) if rank else solve.lp(q, A, *bounds, **EXACT)

    A = torch.from_numpy(A) + 0.01 * normal(*matrices, 9, 5)
    check(solver, normal(*matrices, max(rank, 1), 5), q + normal(2, 5).numpy(), A, lower[:1], lower[1:], upper[1:])


def test_a_bound_that_is_one_number_and_a_program_with_no_rows():
    check(lambda q, top: solve.qp(np.eye(3), q, np.eye(3), None, top, **EXACT), [-2, -3, 1], 0.5)
    check(lambda d, q: solve.qp(d.diag(), q, **EXACT), [1, 2], [3, 4])


@pytest.mark.parametrize("matrices", [(), (2,)], ids=["shared", "each"])
@pytest.mark.parametrize("positive", [False, True])
def test_the_lasso_with_its_penalties(positive, matrices):
    check(lambda *data: solve.lasso(*data, positive, **EXACT), normal(*matrices, 5, 8), normal(2, 5), 0.3, [0.1])


@pytest.mark.parametrize("matrices", [(), (2,)], ids=["shared", "each"])
@pytest.mark.parametrize(
    ("solver", "shape"),
    [(solve.nnls, (7, 4)), (solve.lstsq, (7, 4)), (solve.lstsq, (3, 6)), (solve.basis_pursuit, (4, 7))],
)
def test_the_other_fits(solver, shape, matrices):
    check(lambda A, b: solver(A, b, **EXACT), normal(*matrices, *shape), normal(2, shape[0]))


def test_least_squares_at_a_rank_that_stays_low():
    check(lambda U, V, b: solve.lstsq(U @ V, b, **EXACT), normal(6, 2), normal(2, 4), normal(6))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(("shape", "stride"), [((2, 2, 2), 1), ((3, 2, 2, 3), 2)])
def test_conv_lasso(shape, stride, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr("convexsnn.solve.problems.convolution._MOST_DENSE", 0)
    check(lambda *data: solve.conv_lasso(*data, stride, **EXACT), normal(*shape), normal(2, *shape[1:-2], 4, 6), 0.8)


def test_a_projection_by_hand_with_the_default_options():
    q, upper = leaves([-2.0, -5.0], [2.0])
    sol = solve.qp(2 * torch.eye(2), q, [[1, 1]], None, upper, differentiable=True)
    assert_all_close(torch.autograd.grad(sol.x[0], [q, upper], retain_graph=True), leaves([-0.25, 0.25], [0.5]))
    assert_all_close(torch.autograd.grad(sol.objective, [q, upper]), leaves([0.25, 1.75], [-1.5]))


@pytest.mark.parametrize("seed", range(4))
def test_units_change_a_gradient_only_as_they_should(seed):
    rng, (P, q, A, lower, upper) = np.random.default_rng(seed), map(torch.from_numpy, random_program(seed))
    cotangent = normal(8)

    def gradients(units, rows):
        given = leaves(q, A)
        data = P / units / units[:, None], given[0] / units, given[1] / units * rows[:, None]
        x = solve.qp(*data, lower * rows, upper * rows, differentiable=True).x / units
        return torch.autograd.grad(x, given, cotangent)

    scales = [torch.from_numpy(decades(rng, 6, size)) for size in (8, 14)]
    assert_all_close(gradients(*scales), gradients(*map(torch.ones_like, scales)), 1e-6)


DEGENERATE = {
    "a repeated equality": (lambda q, A: solve.qp(np.eye(2), q, A, 1, 1, differentiable=True), [0, 1], [[1, 1]] * 3),
    "three walls at a corner": (
        lambda c, A: solve.lp(c, A, 0, differentiable=True),
        [1, 1],
        [[1, 0], [0, 1], [1, 1]],
    ),
    "a whole edge of optima": (lambda c, A: solve.lp(c, A, -1, 1, differentiable=True), [1, 0], np.eye(2)),
    "a repeated atom": (lambda b, A: solve.lasso(A, b, 0.1, differentiable=True), [1, 2], [[1, 1], [2, 2]]),
    "more atoms than rows": (lambda b, A: solve.lasso(A, b, 0, differentiable=True), [1], [[1, 2, 3]]),
    "no atom in use": (lambda b, A: solve.lasso(A, b, 9.0, differentiable=True), [1, 2], np.eye(2)),
    "a zero matrix": (lambda b, A: solve.lstsq(A, b, differentiable=True), [1, 2], np.zeros((2, 2))),
    "a sparse signal": (
        lambda b, A: solve.basis_pursuit(A, b, differentiable=True),
        [1, 0],
        [[1, 0, 0.5], [0, 1, 0.1]],
    ),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_problems_have_modest_gradients(name):
    solver, *data = DEGENERATE[name]
    sol = solver(*(given := leaves(*data)))
    assert sol.status == Status.OPTIMAL
    assert all(grad.abs().max() < 20 for grad in torch.autograd.grad(sol.x.sum() + sol.objective, given))


def test_an_item_that_is_not_solved_refuses_a_gradient_unless_it_is_left_out():
    (q,) = leaves([[-3.0], [-3.0]])

    def solved():
        return solve.qp([[1]], q, [[1], [1]], [[0, 0], [2, 0]], [[9, 9], [9, 1]], differentiable=True)

    for field in ("x", "objective"):
        with pytest.raises(UnsolvedError, match="item 1, which is INFEASIBLE"):
            getattr(solved(), field).sum().backward()
    sol = solved()
    sol.x[sol.status == Status.OPTIMAL].sum().backward()
    assert q.grad[:, 0].tolist() == pytest.approx([-1, 0])
    with pytest.raises(UnsolvedError, match="UNCONVERGED"):
        solve.nnls([[1.0]], -q, max_steps=0, differentiable=True).x.sum().backward()


def test_no_gradient_unless_asked_and_no_second_one():
    A, b = leaves(normal(5, 3), normal(5))
    assert not solve.lstsq(A, b).x.requires_grad
    with torch.no_grad():
        assert not solve.lstsq(A, b, differentiable=True).x.requires_grad
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(solve.lstsq(A, b, differentiable=True).x.sum(), b, create_graph=True)


def test_float32_data_and_a_result_that_is_changed_in_place():
    A, b = torch.randn(6, 4, requires_grad=True), torch.randn(6)
    (narrow,) = torch.autograd.grad(solve.lasso(A, b, 0.1, differentiable=True).x.mul_(2).sum(), A)
    (wide,) = torch.autograd.grad(2 * solve.lasso(A.double(), b, 0.1, differentiable=True).x.sum(), A)
    assert narrow.dtype == torch.float32 and relative(narrow, wide) < 1e-4


def test_a_prepared_problem_gives_gradients_at_each_call():
    P, q, A, lower, upper = random_program(0)
    (A,) = leaves(A)
    prepared = solve.PreparedQP(P, A, differentiable=True)
    for cost in (q, -q):
        runs = prepared.solve(cost, lower, upper), solve.qp(P, cost, A, lower, upper, differentiable=True)
        assert_all_close(*(torch.autograd.grad(sol.x.sum(), A) for sol in runs), 1e-8)


def test_an_empty_batch():
    A, b = leaves(normal(3, 3), normal(0, 3))
    for sol in (solve.nnls(A, b, differentiable=True), solve.qp(np.eye(3), b, A, 0, differentiable=True)):
        assert not torch.autograd.grad(sol.x.sum() + sol.objective.sum(), A)[0].any()


@pytest.mark.parametrize("make", [lambda: solve.LearnedQP(6, 2), lambda: solve.SparseCoder(6, 9, 0.2)])
def test_the_modules_train_and_are_saved(make, tmp_path):
    model, x = make(), torch.randn(2, 3, 6)
    model(x).square().sum().backward()
    assert all(weight.grad.any() for weight in model.parameters())
    cs.save(model, tmp_path / "model.pt")
    assert model(x).dtype == torch.float32 and torch.equal(cs.load(tmp_path / "model.pt")(x), model(x))
    with pytest.raises(ValueError, match="^x must be finite"):
        model(x / 0)
