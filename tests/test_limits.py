"""Sizes that would never end or never fit are refused at once, and long calls can be interrupted."""

import signal

import pytest
import torch

import convexsnn as cs
from convexsnn.kernels.cpu import steps, threads, trial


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
