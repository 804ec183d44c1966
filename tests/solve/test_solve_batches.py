"""Matrices for each item, threads, and prepared problems."""

import _thread
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from awkward import random_program
from helpers import assert_all_close, relative

from convexsnn import solve
from convexsnn.solve import Status


@pytest.mark.parametrize("slide", [False, True])
def test_programs_of_every_kind_share_a_batch(slide):
    programs = [random_program(seed, rank=rank) for seed, rank in enumerate([8, 3, 0, 8, 8])]
    _, _, A, lower, upper = programs[3]
    A[1], lower[1], upper[1] = 2 * A[0], 2 * lower[0], 2 * upper[0]  # its equalities have another rank
    _, _, A, lower, upper = programs[4]
    A[1], lower[1], upper[1] = A[0], lower[0] + 1, upper[0] + 1
    sol = solve.qp(*map(np.stack, zip(*programs, strict=True)), slide=slide)
    assert sol.status.tolist() == [Status.OPTIMAL] * 4 + [Status.INFEASIBLE]
    assert_all_close(sol.x[:4], [solve.qp(*program).x for program in programs[:4]], 1e-6)


def test_the_axes_of_matrices_and_vectors_broadcast():
    P, _, A, lower, upper = random_program(0)
    Ps, q = np.stack([P, 2 * P, 3 * P])[:, None], torch.randn(4, 8, dtype=torch.float64)
    sol = solve.qp(Ps, q, A, lower, upper)
    assert sol.x.shape == (3, 4, 8) and relative(sol.x[2, 1], solve.qp(3 * P, q[1], A, lower, upper).x) < 1e-9
    assert solve.qp(Ps[:0], q, A, lower, upper).x.shape == (0, 4, 8)


def test_a_row_may_be_an_equality_for_some_items_only():
    sol = solve.qp([[1.0]], [-3.0], [[1.0]], [[5.0], [0.0], [-1.0]], [[5.0], [5.0], [-1.0]], slide=True)
    assert sol.x[:, 0].tolist() == pytest.approx([5, 3, -1])


@pytest.mark.parametrize("solver", [solve.nnls, solve.lstsq, solve.basis_pursuit], ids=lambda solver: solver.__name__)
def test_fits_take_a_matrix_for_each_item(solver):
    A, b = torch.randn(2, 4, 4, dtype=torch.float64), torch.randn(3, 1, 4, dtype=torch.float64)
    sol, one = solver(A, b, record=True), solver(A[1], b[:, 0], record=True)
    assert sol.x.shape == (3, 2, 4) and sol.message.startswith("6 of 6 optimal") and torch.equal(sol.x[:, 1], one.x)
    assert torch.equal(sol.recording.steps[-1], sol.steps.flatten())
    assert (sol.recording.events[:, 1] == 5).sum() == (one.recording.events[:, 1] == 2).sum() > 0
    assert solver(A[:0], b).x.shape == (3, 0, 4)
    with pytest.raises(ValueError, match="batch shapes"):
        solver(A, b[:, 0])


def test_threads_change_no_bit():
    P, _, *rest = random_program(0, n=20, m=40, rank=20)
    q, before, found = torch.randn(200, 20, dtype=torch.float64), torch.get_num_threads(), []
    prepared = solve.PreparedQP(P, rest[0], slide=True)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(prepared.solve(q, *rest[1:]))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(found[0].x, found[1].x) and torch.equal(found[0].steps, found[1].steps)


@pytest.mark.parametrize("rank", [8, 3, 0])
def test_a_prepared_problem_follows_a_control_loop(rank):
    P, q, A, lower, upper = random_program(0, rank=rank)
    prepared, last = solve.PreparedQP(P if rank else None, A, slide=True), None
    for step in range(12):
        q, upper = q + torch.randn(8).numpy(), upper + (step == 6)  # from then on there is no equality
        last = prepared.solve(q, lower, upper, warm_start=last)
        assert last.status == Status.OPTIMAL and relative(last.x, solve.qp(P, q, A, lower, upper).x) < 1e-6


def test_it_factorises_once_and_keeps_its_own_copy(monkeypatch):
    P, q, A, lower, upper = random_program(0)
    prepared = solve.PreparedQP(P, A)
    first = prepared.solve(q, lower, upper)
    P[:], A[:] = 0, 0
    monkeypatch.setattr(torch, "linalg", None)
    assert torch.equal(prepared.solve(q, lower, upper).x, first.x)
    assert torch.equal(pickle.loads(pickle.dumps(prepared)).solve(q, lower, upper).x, first.x)
    with pytest.raises(ValueError, match=r"q must have shape \(\*, 8\)"):
        prepared.solve(q[:5], lower, upper)


def test_several_threads_may_share_one():
    P, _, A, lower, upper = random_program(0)
    prepared, costs = solve.PreparedQP(P, A, slide=True), torch.randn(60, 8, dtype=torch.float64)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda q: prepared.solve(q, lower, upper).x, costs))
    assert relative(torch.stack(found), solve.qp(P, costs, A, lower, upper).x) < 1e-9


def test_read_only_and_strided_arrays_are_taken_and_left_alone():
    given = [np.asfortranarray(value) for value in random_program(0)]
    for value in given:
        value.flags.writeable = False
    assert torch.equal(solve.qp(*given).x, solve.qp(*random_program(0)).x)


def test_ctrl_c_stops_a_long_batch():
    P, _, *rest = random_program(0, n=100, m=300, rank=100)
    solve.qp(P, torch.randn(2, 100), *rest, polish=False, tol=1e-15)  # so that the interrupt does not meet the compiler
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve.qp(P, torch.randn(20_000, 100), *rest, polish=False, tol=1e-15)
