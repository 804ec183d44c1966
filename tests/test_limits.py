"""Sizes that would never end or never fit are refused at once, and long calls can be interrupted."""

import signal
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch

import convexsnn as cs
from convexsnn.kernels.convex.cpu import steps, trial
from convexsnn.kernels.cpu import threads


@pytest.mark.parametrize("options", [{"noise": 0.1}, {"gradient": "surrogate"}], ids=str)
@pytest.mark.parametrize("kind", [lambda **o: cs.ConvexSNN(2, 1, 3, **o), lambda **o: cs.DaleSNN(2, 1, 3, 3, **o)])
def test_a_trial_of_too_many_steps(kind, options):
    with pytest.raises(ValueError, match=r"duration / dt is \S+e\+1[12] steps"):
        kind(dt=1e-12, **options)(torch.ones(2))
    assert kind(dt=1e-12)(torch.ones(2)).isfinite()  # from spike to spike, there are none


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cs.ConvexSNN(2, 1, 3, dt=1e-12, delay=0.002), "delay / dt"),
        (lambda: cs.ConvexSNN(2, 1, 1000, dt=1e-7, gradient="surrogate")(torch.ones(2)), "for the surrogate"),
        (lambda: cs.analysis.error_by_delay(cs.ConvexSNN(2, 1, 3, dt=1e-12), torch.ones(2), [0]), "duration / dt"),
        (lambda: cs.stimuli.sequence(torch.eye(2), dt=1e-12), "duration / dt"),
        (lambda: cs.solve.analog_lca([[1.0]], [1.0], 0.1, dt=1e-12), "duration / dt"),
        (lambda: cs.solve.spiking_lca([[1.0]], [1.0], 0.1, dt=1e-12), "duration / dt"),
    ],
)
def test_other_times_of_too_many_steps(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("call", ["forward", "simulate"])
def test_a_kernel_returns_to_python_after_so_many_spikes_and_goes_on_as_it_was(call, monkeypatch):
    layer, x = cs.ConvexSNN(3, 2, 10, jump=0.01), torch.randn(4, 9, 3).abs() + 1
    module, name = (trial, "_run_layer") if call == "forward" else (steps, "_run")

    def run():
        return layer(x[0]) if call == "forward" else layer.simulate(x).readout

    whole, kernel, firsts = run(), getattr(module, name), []

    def counted(first, *rest):
        firsts.append(first)
        if len(firsts) == 12:
            signal.raise_signal(signal.SIGINT)
        return kernel(first, *rest)

    monkeypatch.setattr(module, name, counted)
    monkeypatch.setattr(module, "spikes_a_call", lambda *_: 1)
    assert torch.equal(run(), whole) and firsts == list(range(9))
    with pytest.raises(KeyboardInterrupt):
        run()
    assert firsts[9:] == [0, 1, 2]


def test_that_is_a_fraction_of_a_seconds_spikes():
    assert 1e4 < threads.spikes_a_call(neurons=1000, setup=8e5) < 1e6


def sparse_problems(n=20_000):
    sparse, ones, wide = scipy.sparse.eye_array(n, format="csr"), np.ones(n), np.ones((2, n))
    diagonal = torch.arange(n).expand(2, n)
    return {
        "qp": lambda: cs.solve.qp(sparse, ones, sparse, 0, 1),
        "prepared": lambda: cs.solve.PreparedQP(None, sparse[:10]),
        "lp without a matrix": lambda: cs.solve.lp(ones),
        "lasso": lambda: cs.solve.lasso(sparse, ones, 0.1),
        "torch's": lambda: cs.solve.nnls(torch.sparse_coo_tensor(diagonal, ones, check_invariants=True), ones),
        "lstsq": lambda: cs.solve.lstsq(wide, [1, 1]),
        "lca": lambda: cs.solve.spiking_lca(wide, [1, 1], 0.1),
    }


@pytest.mark.parametrize("name", sparse_problems())
def test_a_problem_too_large_to_be_dense_is_refused_before_it_takes_memory(name):
    call = sparse_problems()[name]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"dense matrix of [24]0,0\d0 × [24]0,000, and the limit is"):
            call()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1e8
