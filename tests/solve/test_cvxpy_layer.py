"""``CvxpyLayer``, against CVXPY's own solutions and finite differences."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import assert_all_close
from torch import func

from convexsnn import errors
from convexsnn.solve import CvxpyLayer


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def absolute_fit():
    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    return cp.Problem(cp.Minimize(cp.pnorm(A @ x - b, p=1) / 2), [x >= -0.2]), {A: normal(3, 2), b: normal(3)}, [x]


def elastic_net():
    x, offset, A, b, l1 = (
        cp.Variable(3),
        cp.Variable(),
        cp.Parameter((5, 3)),
        cp.Parameter(5),
        cp.Parameter(nonneg=True),
    )
    cost = cp.sum(cp.huber(A @ x + offset - b)) + l1 * cp.norm1(x) + cp.sum_squares(x) / 10
    return cp.Problem(cp.Minimize(cost)), {l1: 0.1 + normal().abs() / 9, b: normal(5), A: normal(5, 3)}, [offset, x]


def portfolio():
    w, mean, risk = cp.Variable(4, nonneg=True), cp.Parameter(4), cp.Parameter((4, 4), PSD=True)
    root = normal(4, 4)
    problem = cp.Problem(cp.Maximize(mean @ w - cp.quad_form(w, risk)), [cp.sum(w) == 1])
    return problem, {mean: normal(4), risk: root @ root.T + torch.eye(4)}, [w]


def control():
    x, u, start, push = (
        cp.Variable((2, 5)),
        cp.Variable((1, 4), bounds=[-0.5, 0.5]),
        cp.Parameter(2),
        cp.Parameter((2, 1)),
    )
    dynamics = [x[:, 0] == start, x[:, 1:] == np.array([[1, 0.5], [0, 1]]) @ x[:, :-1] + push @ u]
    return (
        cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), dynamics),
        {start: normal(2), push: normal(2, 1)},
        [u, x],
    )


def structured():
    S, D, target = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), diag=True), cp.Parameter((3, 3))
    cost = cp.sum_squares(S - target) + cp.sum_squares(D - target)
    return cp.Problem(cp.Minimize(cost), [cp.max(S) <= 0.5]), {target: normal(3, 3)}, [S, D]


def diagonal():
    x, D, c = cp.Variable(3), cp.Parameter((3, 3), diag=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(D @ x - c)), [cp.norm_inf(x) <= 0.7])
    return problem, {D: (1 + normal(3).abs()).diag(), c: 2 * normal(3)}, [x]


def unconstrained():
    x, c = cp.Variable((2, 3)), cp.Parameter((2, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum(cp.multiply(c, x)))), {c: normal(2, 3)}, [x]


each_problem = pytest.mark.parametrize(
    "make", [absolute_fit, elastic_net, portfolio, control, structured, diagonal, unconstrained]
)


@each_problem
def test_solutions_are_those_of_cvxpy_and_gradients_those_of_finite_differences(make):
    problem, values, variables = make()
    layer = CvxpyLayer(problem, list(values), variables, solver_args={"tol": 1e-10})
    for parameter, value in values.items():
        parameter.value = value.numpy()
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    wanted = [torch.tensor(v.value.toarray() if hasattr(v.value, "toarray") else v.value).double() for v in variables]
    found = layer(*values.values())
    assert type(found) is tuple
    assert_all_close(found, wanted, 1e-5)
    assert torch.autograd.gradcheck(
        layer, [value.requires_grad_() for value in values.values()], eps=1e-5, atol=1e-4, fast_mode=True
    )


@each_problem
def test_a_batch_of_any_one_parameter(make):
    (problem, values, variables), (_, others, _) = make(), make()
    layer = CvxpyLayer(problem, list(values), variables)
    first, second = list(values.values()), list(others.values())
    for place in range(len(first)):
        each = [[*first[:place], one, *first[place + 1 :]] for one in (first[place], second[place])]
        batch = [*first[:place], torch.stack([first[place], second[place]]), *first[place + 1 :]]
        wanted = [torch.stack(pair) for pair in zip(*(layer(*one) for one in each), strict=True)]
        assert_all_close(layer(*batch), wanted, 1e-6)
        assert_all_close(
            func.vmap(layer, tuple(0 if k == place else None for k in range(len(first))))(*batch), wanted, 1e-6
        )


def test_as_a_module_in_float32():
    problem, values, variables = control()
    layer, (start, push) = CvxpyLayer(problem, values, variables), (value.float() for value in values.values())
    u, _ = layer(start.expand(3, 2, 2), push)
    assert (
        u.shape == (3, 2, 1, 4) and u.dtype == torch.float32 and layer(start.expand(0, 2), push)[0].shape == (0, 1, 4)
    )
    for clone in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert torch.equal(clone(start, push)[0], u[0, 0])
    jacobians = [jacobian(lambda start: layer(start, push)[1])(start) for jacobian in (func.jacrev, as_autograd)]
    assert_all_close(jacobians[:1], jacobians[1:], 1e-6)


def as_autograd(function):
    return lambda x: torch.autograd.functional.jacobian(function, x)


def test_other_problems_are_refused_by_name():
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p")
    whole, square = cp.Variable(2, integer=True, name="whole"), cp.Variable((2, 2), PSD=True)
    for message, (cost, *constraints) in {
        "needs a second-order cone": [cp.norm2(x - p)],
        "second-order": [p @ x, cp.sum_squares(x) <= 1],
        "needs an exponential cone": [cp.sum(cp.exp(x)) - p @ x],
        "needs a semidefinite cone": [p @ x + cp.trace(square)],
        "whole must be real and continuous": [cp.sum_squares(x - p), x == whole],
        r"\(DPP\)": [cp.sum_squares(x) + p[0] * p[1] * x[0]],
        r"\(DCP\)": [-cp.sum_squares(x - p)],
    }.items():
        with pytest.raises(ValueError, match=message):
            CvxpyLayer(cp.Problem(cp.Minimize(cost), constraints), [p], [x])


def test_bad_input():
    x, low, weight = cp.Variable(2), cp.Parameter(2, name="low"), cp.Parameter(name="weight", nonneg=True)
    problem = cp.Problem(cp.Minimize(weight * cp.sum_squares(x)), [x >= low, x <= 1])
    layer, zeros, one = CvxpyLayer(problem, [low, weight], [x]), torch.zeros(2), torch.ones(())
    for message, call in {
        "problem must be a cvxpy.Problem": lambda: CvxpyLayer(x, [], [x]),
        "parameters must list each": lambda: CvxpyLayer(problem, [low], [x]),
        "variables must list": lambda: CvxpyLayer(problem, [low, weight], [cp.Variable()]),
        r"each of its parameters \(low, weight\), got 1": lambda: layer(zeros),
        r"low must have shape \(\*, 2\)": lambda: layer(torch.zeros(3), one),
        "low must be a real tensor": lambda: layer([0, 0], one),
        "low must be finite": lambda: layer(zeros / 0, one),
        "weight must be non-negative": lambda: layer(zeros, -one),
        r"batch shapes do not match: low \(3,\), weight \(4,\)": lambda: layer(torch.zeros(3, 2), torch.ones(4)),
        "each key of solver_args": lambda: layer(zeros, one, solver_args={"eps": 1e-8}),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(errors.UnsolvedError, match=r"first: item 1\) infeasible"):
        layer(torch.tensor([[0.0, 0], [0, 2]]), one)
