import _thread
import pickle
import threading

import numpy as np
import pytest
import scipy.optimize
import torch
from helpers import FAST, assert_all_close, device_of, relative
from matplotlib.figure import Figure
from sklearn.linear_model import ElasticNet
from torch.nn.functional import conv_transpose2d

from convexsnn import plot, solve
from convexsnn.errors import SaturationWarning
from convexsnn.solve import Status

PHI, SIGNAL = [[0.3313, 0.8148, 0.4364], [0.8835, 0.3621, 0.2182], [0.3313, 0.4527, 0.8729]], [0.5, 1, 1.5]
CODE = [0.683036, 0, 1.217780]
WIDE, GOAL = [[0.7, 0.5, 0.6], [-0.3, -0.5, -0.1]], [1, 0]
SOLVERS = {
    "nnls": solve.nnls,
    "lstsq": solve.lstsq,
    "basis_pursuit": solve.basis_pursuit,
    "lasso": lambda A, b, **options: solve.lasso(A, b, 0.1, **options),
}


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def by_sklearn(A, b, l1, l2=0.0, positive=False):
    model = ElasticNet((l1 + 2 * l2) / len(A), l1_ratio=l1 / (l1 + 2 * l2), fit_intercept=False, positive=positive)
    return torch.from_numpy(model.set_params(tol=1e-13, max_iter=10**6).fit(A.numpy(), b.numpy()).coef_)


def test_the_papers_answers():
    assert solve.lasso(PHI, SIGNAL, 0.1, positive=True).x.tolist() == pytest.approx(CODE, abs=1e-6)
    assert solve.basis_pursuit(WIDE, GOAL).x.tolist() == pytest.approx([0, -0.4, 2], abs=1e-6)
    assert solve.chou_network([[1, 0], [-0.1, 1]], [0.1, 0], steps=50_000).x.tolist() == pytest.approx(
        [0.1, 0.01], rel=5e-3
    )


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_lasso_matches_scikit_learn_with_atoms_of_any_norm(l2, positive):
    A, b = normal(20, 50) * 10 ** (torch.rand(50) - 0.5), normal(20)
    sol, x = solve.lasso(A, b, 2.0, l2, positive), by_sklearn(A, b, 2.0, l2, positive)
    assert sol.status == Status.OPTIMAL and relative(sol.x, x) < 1e-4
    assert float(sol.raw_objective) == pytest.approx(float(sol.objective), rel=0.01) and relative(sol.raw, x) < 0.05


def test_nnls_matches_scipy():
    A, b = normal(30, 12), normal(30)
    sol, x = solve.nnls(A, b), torch.from_numpy(scipy.optimize.nnls(A, b)[0])
    assert sol.status == Status.OPTIMAL and relative(sol.x, x) < 1e-8 and relative(sol.raw, x) < 0.05


@pytest.mark.parametrize("rule", ["threshold", "stochastic"])
@pytest.mark.parametrize("rank", [6, 3])
def test_least_squares_gives_the_shortest_solution(rule, rank):
    A, b = normal(15, 6) if rank == 6 else normal(15, rank) @ normal(rank, 6), normal(15)
    sol, x = solve.lstsq(A, b, rule), torch.from_numpy(np.linalg.lstsq(A.numpy(), b.numpy())[0])
    assert sol.status == Status.OPTIMAL and relative(sol.x, x) < 1e-8 and relative(A @ sol.raw, A @ x) < 0.01
    if rank == 6 or rule == "stochastic":
        assert relative(sol.raw, x) < 0.05


def test_basis_pursuit_recovers_a_sparse_signal():
    A, signal = normal(60, 200), torch.zeros(200, dtype=torch.float64)
    signal[:6] = normal(6).sign()
    sol = solve.basis_pursuit(A, A @ signal, polish=False, tol=3e-4)
    assert sol.status == Status.OPTIMAL and relative(sol.x, signal) < 1e-3
    assert solve.basis_pursuit([[1, 1], [1, 1]], [1, 2]).status == Status.INFEASIBLE


@pytest.mark.parametrize(("m", "n"), [(8, 20), (100, 300)])
def test_basis_pursuit_matches_highs_when_the_answer_is_not_sparse(m, n):
    A, b = normal(m, n), normal(m)
    best = scipy.optimize.linprog(np.ones(2 * n), A_eq=torch.cat([A, -A], 1).numpy(), b_eq=b.numpy()).fun
    sol = solve.basis_pursuit(A, b)
    assert sol.status == Status.OPTIMAL
    assert float(sol.objective) == pytest.approx(best) == pytest.approx(float(-b @ sol.dual), rel=1e-5)


@pytest.mark.parametrize("name", SOLVERS)
def test_zeros_integers_and_batches(name):
    solver, A, b = SOLVERS[name], torch.randint(-5, 6, (7, 7)), torch.randint(-5, 6, (3, 7))
    A[:, 2], A[4], b[:, 4], b[1] = 0, 0, 0, 0
    sol = solver(A, b)
    assert (sol.status == Status.OPTIMAL).all() and sol.x.dtype == torch.float64
    assert not sol.x[1].any() and sol.x[:, 2].abs().max() < 1e-12
    assert relative(sol.x, torch.stack([solver(A.tolist(), one.numpy()).x for one in b])) < 1e-5
    assert solver(A, b[:0]).x.shape == (0, 7)
    assert (solver(0 * A, 0 * b).status == Status.OPTIMAL).all()


@pytest.mark.parametrize("name", SOLVERS)
def test_bad_input(name):
    with pytest.raises(ValueError, match="b must be finite"):
        SOLVERS[name](PHI, [1, np.nan, 0])
    with pytest.raises(ValueError, match=r"b must have shape \(\*, 3\)"):
        SOLVERS[name](PHI, [1, 2])
    with pytest.raises(ValueError, match="raw_tol"):
        SOLVERS[name](PHI, SIGNAL, raw_tol=-1)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_the_lasso_leaves_x_unchanged(factor):
    sol = solve.lasso(factor * np.array(PHI), factor * np.array(SIGNAL), 0.1 * factor**2, positive=True)
    assert sol.status == Status.OPTIMAL and sol.x.tolist() == pytest.approx(CODE, abs=1e-6)


def test_more_neurons_than_are_simulated_at_once():
    A, b = normal(30, 2100), normal(2, 30)
    sol = solve.lasso(A, b, 8.0)
    assert (sol.status == Status.OPTIMAL).all() and relative(sol.x, by_sklearn(A, b.T, 8.0)) < 1e-4


@pytest.mark.parametrize(("stride", "positive"), [(1, False), (2, True), (3, False)])
def test_conv_lasso_equals_the_lasso_on_its_dense_matrix(stride, positive):
    filters, images = normal(3, 2, 3, 4), normal(2, 2, 3 + 2 * stride, 4 + 3 * stride)
    sol = solve.conv_lasso(filters, images, 1.5, stride, positive)
    A = conv_transpose2d(torch.eye(36).double().reshape(36, 3, 3, 4), filters, stride=stride).flatten(1).T
    assert (sol.status == Status.OPTIMAL).all() and sol.x.shape == (2, 3, 3, 4)
    assert relative(sol.x.flatten(1), by_sklearn(A, images.flatten(1).T, 1.5, 0, positive)) < 1e-4
    assert relative(sol.raw_objective, sol.objective) < 0.01
    assert solve.conv_lasso(filters, images[:0], 1.5, stride).x.shape == (0, 3, 3, 4)
    with pytest.raises(ValueError, match="channels"):
        solve.conv_lasso(filters, images[:, :1], 1.0)


def test_ctrl_c_stops_a_solve():
    solve.lstsq(PHI, SIGNAL)
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        solve.chou_network(torch.eye(50), torch.full((50,), 0.1), steps=10**13)


def test_a_recorded_solve_has_its_spikes_and_its_curve():
    sol = solve.lasso(PHI, SIGNAL, 0.1, positive=True, record=True)
    assert len(sol.recording.events) == sol.steps and sol.recording.objective[-1] == sol.raw_objective
    raster, curve = Figure().subplots(2)
    assert len(plot.solver_raster(raster, sol).lines[0].get_xdata()) == sol.steps
    assert plot.convergence(curve, sol).lines[0].get_ydata().tolist() == sol.recording.residual[:, 0].tolist()
    with pytest.raises(ValueError, match="record=True"):
        plot.convergence(curve, solve.nnls(PHI, SIGNAL))


def test_chous_network_keeps_the_bound_of_the_theorem():
    A, b = normal(12, 4), normal(12)
    theorem, reachable = solve.least_squares_theorem(A, b), A @ torch.linalg.lstsq(A, b).solution
    for steps in (theorem.steps_for(0.1), theorem.steps_for(0.01)):
        run = solve.chou_network(
            A.T @ A, b @ A, steps=steps, dt=theorem.dt, threshold=theorem.threshold, rule="two_sided"
        )
        assert relative(A @ run.x, reachable) <= theorem.bound(steps)
    with pytest.warns(SaturationWarning):
        solve.chou_network([[1]], [2], steps=200)


def test_small_spikes_follow_the_ideal_network_to_basis_pursuit():
    A, b = torch.tensor(WIDE).double(), torch.tensor(GOAL).double()
    ideal = solve.ideal_network(A, b)
    run = solve.chou_network(A.T @ A, b @ A, steps=200_000, dt=4e-3, strength=0.01, rule="two_sided", record=True)
    dual = run.dual_trajectory(A, b)
    assert ideal.rates[-1].tolist() == pytest.approx([0, -0.4, 2], abs=1e-6) and ideal.rates[1].nonzero().tolist() == [
        [0]
    ]
    assert run.spikes.nonzero()[0, 1] == 0 and run.spike_count == run.spikes.count_nonzero()
    assert relative(run.x, ideal.rates[-1]) < 0.05 and relative(dual[-1] @ A, run.potential) < 1e-9
    assert relative(dual[(ideal.times[1:] / 4e-3).long()], ideal.dual[1:]) < 0.03


@pytest.mark.parametrize("l2", [0.0, 0.2])
def test_every_lca_readout_tends_to_the_lasso(l2):
    A, b = normal(10, 15), normal(10)
    x, run = by_sklearn(A, b, 1.0, l2), solve.spiking_lca(A, b, 1.0, l2, duration=1000, gain=5)
    assert max(relative(readout, x) for readout in (run.rate, run.current, run.kernel)) < 0.03
    assert relative(solve.analog_lca(A, b, 1.0, l2, dt=0.1, duration=300), x) < 1e-4


@pytest.mark.parametrize("backend", FAST)
def test_fused_solver_kernels_match_the_reference(backend, tiling):
    def results(backend):
        torch.manual_seed(0)
        A, b, filters, image = (
            v.to(device_of(backend)) for v in (normal(5, 19), normal(2, 5), normal(5, 2, 1), normal(3, 1))
        )
        options, found = {"record": True, "backend": backend}, []
        for rule in ("one_sided", "two_sided", "stochastic"):
            run = solve.chou_network(A.T @ A, b @ A, steps=8, dt=0.3, strength=0.05, rule=rule, **options)
            found += [run.potential, run.x, run.spike_count, run.spikes]
        found += solve.spiking_lca(A, b, 0.1, 0.1, True, dt=0.25, duration=2, gain=4, **options)
        sol = solve.conv_lasso(filters, image, 0.3, tol=0.9, polish=False, **options)
        assert sol.steps > 0 and all(value.any() for value in found)
        return [*found, sol.x, sol.steps, sol.recording.events.sort(0).values]

    assert_all_close(results(backend), results("reference"), 1e-6)


def test_the_reference_back_end_solves_too():
    sol = solve.lasso(PHI, SIGNAL, 0.1, positive=True, backend="reference")
    assert sol.x.tolist() == pytest.approx(CODE, abs=1e-6)


@pytest.mark.parametrize("name", ["chou.ChouRun", "chou.Theorem", "chou.IdealRun", "lca.LCARun"])
def test_pickles_find_the_papers_classes(name):
    module, kind = name.split(".")
    assert pickle.loads(f"cconvexsnn.solve.{module}\n{kind}\n.".encode()) is getattr(solve, kind)
