"""Gradients of the dual, equalities in two rows, and solvers under ``torch.func``."""

import pytest
import torch
from helpers import assert_all_close
from torch import func

from convexsnn import errors, solve

EXACT = {"differentiable": True, "tol": 1e-10}


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def program():
    root = normal(4, 4)
    return (
        30 * (root @ root.T + torch.eye(4)),
        200 * normal(4),
        normal(5, 4) * torch.logspace(-1, 1, 5)[:, None],
        normal(5).abs(),
    )


def in_a_box():
    return normal(3), torch.cat([torch.eye(3), normal(2, 3)]), 1 + normal(5).abs()


SOLVERS = {
    "qp": (lambda P, q, A, u: solve.qp((P + P.mT) / 2, q, A, -u, u, slide=True, **EXACT), program),
    "lp": (lambda c, A, u: solve.lp(c, A, -u, u, slide=True, **EXACT), in_a_box),
    "lasso": (
        lambda A, b, l1: solve.lasso(A, b, l1, 0.1, **EXACT),
        lambda: (normal(6, 4), normal(6), normal().abs() / 9),
    ),
    "nnls": (lambda A, b: solve.nnls(A, b, **EXACT), lambda: (normal(6, 4), normal(6))),
    "ridge": (lambda A, b: solve.lasso(A, b, 0, 0.3, True, **EXACT), lambda: (normal(6, 4), normal(6))),
    "lstsq": (lambda A, b: solve.lstsq(A, b, **EXACT), lambda: (normal(5, 2), normal(5))),
    "pursuit": (lambda A, b: solve.basis_pursuit(A, b, **EXACT), lambda: (normal(2, 5), normal(2))),
    "conv": (lambda f, image: solve.conv_lasso(f, image, 0.3, 2, **EXACT), lambda: (normal(2, 2, 2), normal(2, 4))),
    "conv, l1=0": (
        lambda f, image: solve.conv_lasso(f, image, 0, 2, True, **EXACT),
        lambda: (normal(2, 2, 2), normal(2, 8)),
    ),
}
each_solver = pytest.mark.parametrize("name", SOLVERS)


def test_the_duals_gradient_by_hand():
    point = torch.tensor([2.0, 1.0], dtype=torch.float64, requires_grad=True)
    found = solve.qp(torch.eye(2).double(), -point, [[1, 1]], upper=[1], differentiable=True)
    assert torch.autograd.grad(found.x[0] + found.dual[0], point)[0].tolist() == pytest.approx([1, 0])


@each_solver
def test_the_duals_gradient_is_that_of_finite_differences(name):
    solver, make = SOLVERS[name]
    data = [value.requires_grad_() for value in make()]
    assert solver(*data).dual.abs().max() > 1e-3
    assert torch.autograd.gradcheck(lambda *data: solver(*data).dual, data, eps=1e-5, atol=1e-4, fast_mode=True)


def test_a_gradient_of_the_dual_may_not_reach_an_unsolved_item():
    upper = torch.tensor([[1.0], [-1.0]], requires_grad=True)
    found = solve.qp([[1.0]], [-2.0], [[1.0]], [0.0], upper, differentiable=True)
    assert torch.autograd.grad(found.dual[0, 0], upper, retain_graph=True)[0].flatten().tolist() == pytest.approx(
        [-1, 0]
    )
    with pytest.raises(errors.UnsolvedError, match="item 1"):
        found.dual.sum().backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("factor", [-1.0, -0.3, 7.0, 1.0])
@pytest.mark.parametrize("level", [0.0, 0.7, -2.0])
def test_an_equality_in_two_rows_keeps_its_gradient(level, factor, dtype):
    """x is the projection of (level, level) / 2 on x₁ + x₂ = b, so at b = level no multiplier is needed."""
    b, inf = torch.tensor([level, level + 1], dtype=dtype, requires_grad=True), torch.full((2,), torch.inf, dtype=dtype)
    A = torch.tensor([[1, 1], [1, -1], [0, 0], [factor, factor], [2, 2]], dtype=dtype)
    lower = torch.stack([-inf, -inf, -inf, factor * b if factor > 0 else -inf, -inf], dim=1)
    upper = torch.stack([b, inf, inf, inf if factor > 0 else factor * b, 2 * b + 1], dim=1)
    found = solve.qp(
        torch.eye(2, dtype=dtype), torch.full((2,), -level / 2, dtype=dtype), A, lower, upper, differentiable=True
    )
    assert torch.autograd.grad(found.x[:, 0].sum(), b)[0].tolist() == pytest.approx([0.5, 0.5], rel=1e-4)


def test_two_rows_that_leave_a_gap_are_no_equality():
    A = torch.tensor([[[1.0, 1], [-1, -1]], [[1, 1], [-1, -1.001]], [[3, 3], [-1, -1]]]).double()
    upper = torch.tensor([[0, 1e-9], [0, 0], [0, 0]], dtype=torch.float64, requires_grad=True)
    found = solve.qp(torch.eye(2).double(), torch.zeros(2).double(), A, upper=upper, differentiable=True)
    assert torch.autograd.grad(found.x[:, 0].sum(), upper)[0].any(1).tolist() == [False, False, True]


def outputs_of(solver):
    def outputs(*data):
        found = solver(*data)
        return torch.cat([found.x.flatten(), found.dual.flatten(), found.objective.flatten()])

    return outputs


@each_solver
def test_jacobians_are_the_same_every_way(name):
    outputs, data = outputs_of(SOLVERS[name][0]), SOLVERS[name][1]()
    wanted = torch.autograd.functional.jacobian(outputs, data)
    assert_all_close(func.jacrev(outputs, argnums=tuple(range(len(data))))(*data), wanted)
    assert_all_close(torch.autograd.functional.jacobian(outputs, data, vectorize=True), wanted)


@each_solver
def test_vmap_over_each_argument_with_gradients_inside_and_outside(name):
    solver, make = SOLVERS[name]
    outputs, data, others = outputs_of(solver), make(), make()

    def loss(*data):
        return outputs(*data).square().sum()

    for place, pair in enumerate(zip(data, others, strict=True)):
        axes = tuple(-1 if k == place else None for k in range(len(data)))
        mapped = [torch.stack(pair, -1) if k == place else value for k, value in enumerate(data)]
        each = [[one if k == place else value for k, value in enumerate(data)] for one in pair]
        gradients = torch.stack([torch.autograd.functional.jacobian(loss, tuple(one))[0] for one in each])
        total = func.grad(lambda *data, axes=axes: func.vmap(loss, axes)(*data).sum())(*mapped)
        found = [func.vmap(outputs, axes)(*mapped), func.vmap(func.grad(loss), axes)(*mapped), total]
        summed = gradients.movedim(0, -1) if place == 0 else gradients.sum(0)
        assert_all_close(found, [torch.stack([outputs(*one) for one in each]), gradients, summed], 1e-6)


def test_vmap_is_one_batch_beside_the_batch_that_there_is():
    P, _, A, upper = program()
    q, uppers, messages = 200 * normal(3, 4), upper + normal(2, 5).abs(), []

    def one(q):
        found = solve.qp(P, q, A.numpy(), upper=uppers, slide=True)
        messages.append(found.message)
        return found.x, found.status

    wanted = solve.qp(P, q[:, None], A, upper=uppers, slide=True)
    assert_all_close(func.vmap(one)(q), [wanted.x, wanted.status])
    assert messages == [wanted.message] and "6 of 6" in wanted.message


def test_vmap_over_a_bound_that_is_a_number_and_over_a_warm_start():
    def clipped(upper):
        first = solve.qp([[1.0]], [-2.0], [[1.0]], upper=upper)
        return solve.qp([[1.0]], [-3.0], [[1.0]], upper=upper, warm_start=first).x

    assert func.vmap(clipped)(torch.tensor([1.0, 5.0])).flatten().tolist() == pytest.approx([1, 3])


def test_a_prepared_problem_and_the_modules():
    P, q, A, upper = program()
    prepared, qs = solve.PreparedQP(P.requires_grad_(), A, slide=True, **EXACT), torch.stack([q, -q])
    found = [func.vmap(lambda q: prepared.solve(q, upper=upper).x)(qs), solve.qp(P, qs, A, upper=upper, **EXACT).x]
    assert_all_close(*([x, *torch.autograd.grad(x.square().sum(), P)] for x in found), 1e-6)
    with pytest.raises(ValueError, match="make it before"):
        func.grad(lambda P: solve.PreparedQP(P).solve(q).objective)(P)
    for layer in (solve.LearnedQP(4, 2).double(), solve.SparseCoder(4, 6, 0.1).double()):
        x, weights = normal(3, 4), dict(layer.named_parameters())
        each = func.vmap(func.grad(lambda w, x, m=layer: func.functional_call(m, w, x).square().sum()), (None, 0))
        wanted = torch.autograd.grad(layer(x).square().sum(), list(weights.values()))
        assert_all_close([value.sum(0) for value in each(weights, x).values()], wanted, 1e-6)


def test_what_has_no_derivative_says_so():
    def objective(q, **options):
        return solve.qp(torch.eye(2), q, **options).objective

    q = torch.ones(2)
    assert not func.grad(objective)(q).any()  # as outside, where it is detached
    assert func.grad(lambda k: k * objective([1.0, 1.0]))(torch.ones(())) == pytest.approx(-1)
    for transform in (func.jacfwd, func.hessian, lambda f: func.jacrev(func.jacrev(f))):
        with pytest.raises(NotImplementedError, match="first derivatives"):
            transform(lambda q: objective(q, differentiable=True))(q)


def test_a_compiled_model_may_hold_a_solver():
    torch.compiler.reset()
    layer, x = solve.SparseCoder(4, 6, 0.1), torch.randn(3, 4)
    losses = [model(x).square().sum() for model in (torch.compile(layer, backend="aot_eager"), layer)]
    assert_all_close(*(torch.autograd.grad(loss, layer.raw_atoms) for loss in losses), 1e-5)
