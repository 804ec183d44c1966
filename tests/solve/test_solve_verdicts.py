"""No choice of units may turn one verdict of a quadratic program into another."""

import numpy as np
import pytest
import torch
from awkward import decades, singular_program

from convexsnn.solve import Status, lp, lstsq, qp

MODES = pytest.mark.parametrize("slide", [False, True])


@MODES
def test_a_ray_that_the_units_hide(slide):
    units = np.array([128, 1, 1 / 128])
    root = np.array([2, -2, -1]) * units
    found = qp(np.outer(root, root), np.array([0, 2, -1]) * units, [[0, 1, 0]], upper=[1], slide=slide)
    assert found.status == Status.UNBOUNDED


@MODES
@pytest.mark.parametrize("small", [1e-12, 1e-16, 1e-24])
def test_a_small_curvature_is_no_ray(small, slide):
    found = qp(np.diag([1, small]), [1, -(small**0.5)], [[1, -1]], upper=[1], slide=slide, record=True)
    assert found.status == Status.OPTIMAL
    assert found.x.tolist() == pytest.approx([-1, small**-0.5])


@MODES
def test_nor_is_a_wall_that_is_met_far_out(slide):
    found = lp([0, -1], [[1, 1e-11], [-1, 0], [1, -1]], upper=[1, 0, 0], slide=slide)
    assert found.status == Status.UNCONVERGED or (found.status == Status.OPTIMAL and found.x[1] == pytest.approx(1e11))


@MODES
@pytest.mark.parametrize("span", [0, 4, 6])
@pytest.mark.parametrize("bounded", [False, True])
def test_singular_programs_in_any_units(bounded, span, slide):
    for seed in range(100):
        problem, lowest = singular_program(seed, span, bounded)
        found = qp(*problem, slide=slide)
        assert found.status == (Status.OPTIMAL if bounded else Status.UNBOUNDED), seed
        assert not bounded or found.objective.item() == pytest.approx(lowest, rel=1e-5), seed


def test_a_second_try_leaves_the_other_items_of_a_batch_alone():
    P = np.stack([np.eye(2), np.diag([1, 1e-16]), np.diag([1.0, 0]), np.zeros((2, 2))])
    found = qp(P, [[1, -1], [1, -1e-8], [1, -1], [-1, 1]], [[1, -1]], upper=[1])
    assert found.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.UNBOUNDED, Status.OPTIMAL]
    assert found.objective[[0, 1, 3]].tolist() == pytest.approx([-1, -1, -1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("large", [1e6, 1e12])
def test_a_large_entry_hides_no_fault_of_the_others(large, dtype):
    box = torch.zeros(3, dtype=dtype), torch.eye(3, dtype=dtype), -1, 1
    faults = {"semidefinite": ([[1, 0], [0, -1]], [[1, 2], [2, 1]]), "symmetric": ([[1, 1], [0, 1]],)}
    for message, blocks in faults.items():
        for block in blocks:
            with pytest.raises(ValueError, match=message):
                qp(torch.block_diag(torch.tensor(large), torch.tensor(block)).to(dtype), *box)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_but_rounding_is_no_fault_in_any_units(dtype):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        units = decades(rng, 3, 6).astype(dtype)
        root = rng.normal(size=(3, 6)).astype(dtype)
        basis = np.linalg.qr(root.T)[0]
        for P in ((root * units).T @ (root * units), np.eye(6, dtype=dtype) - basis @ basis.T):
            found = qp(P, units, np.diag(units), -1, 1)
            assert found.status == Status.OPTIMAL, seed


def test_least_squares_says_whose_answer_it_gives():
    A, b = np.array([[1.0, 0.3], [0.2, 1.0], [1.0, 1.0]]), [1.0, 2.0, 0.5]
    assert "x is the polish's" in lstsq(A, b).message
    assert "polish" not in lstsq(A, b, polish=False, tol=1e-2).message


@pytest.mark.parametrize("seed", [1532, 2495, 3251, 3671])  # about one in a thousand drifts
def test_a_drift_along_an_endless_optimal_face_gives_no_false_optimum(seed):
    rng = np.random.default_rng([seed, 4, 1])
    n, m = rng.integers(2, 9), rng.integers(1, 8)
    A, x = rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < rng.choice([0.3, 1])), rng.normal(size=n)
    pressed, units = rng.uniform(size=m) < 0.5, 10 ** rng.uniform(-4, 4, n)
    cost = -(pressed * rng.uniform(0.1, 1, m)) @ A
    found = lp(cost * units, A * units, upper=A @ x + ~pressed * rng.uniform(0.1, 1, m))
    assert found.status == Status.UNCONVERGED or found.objective.item() == pytest.approx(cost @ x, rel=1e-3)
