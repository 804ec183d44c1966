"""Statistics of spike counts, against Elephant through the export to Neo, and against known processes."""

import sys

import numpy as np
import pytest
import quantities as pq
import torch
from elephant import statistics
from elephant.conversion import BinnedSpikeTrain
from elephant.spike_train_correlation import correlation_coefficient

import convexsnn as cs
from convexsnn import analysis

DT = 1e-3


@pytest.fixture
def run():
    layer, x = cs.ConvexSNN(2, 2, 6, noise=0.05, spike_cost=0.3, leak=20.0), torch.ones(1050, 1, 2)
    layer.threshold.data.fill_(-3)
    state = layer.simulate(x).state.fork(12)
    return layer.simulate(x.expand(-1, 12, -1), state, record=["events", "voltage"])


def test_elephant_finds_the_same_statistics_in_the_export(run):
    segments = analysis.to_neo(run, DT).segments
    assert (len(segments), len(segments[0].spiketrains)) == (12, 6)
    fano = [statistics.fanofactor([segment.spiketrains[neuron] for segment in segments]) for neuron in range(6)]
    assert min(fano) > 0
    np.testing.assert_allclose(analysis.fano_factor(run), fano, rtol=1e-5)
    trains = list(segments[3].spiketrains)
    rates = [float(statistics.mean_firing_rate(train).rescale("Hz")) for train in trains]
    np.testing.assert_allclose(analysis.firing_rates(run, DT)[3], rates, rtol=1e-5)
    wanted = correlation_coefficient(BinnedSpikeTrain(trains, bin_size=20 * pq.ms))
    np.testing.assert_allclose(analysis.correlations(run, DT, 0.02)[3], wanted, atol=1e-5)


def test_the_export_has_the_signals(run):
    readout, voltage = analysis.to_neo(run, DT).segments[2].analogsignals
    assert (readout.name, voltage.shape, float(readout.t_stop)) == ("readout", (1050, 6), pytest.approx(1.05))
    np.testing.assert_array_equal(readout.magnitude, run.readout[:, 2].detach())


def test_the_export_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(ImportError, match=r"\[neo\]"):
        analysis.to_neo(torch.zeros(2, 1, 1), DT)


def test_poisson_neurons_with_a_shared_source():
    shared, own = torch.poisson(torch.full((100, 2000, 1), 0.05)), torch.poisson(torch.full((100, 2000, 2), 0.15))
    spikes = torch.cat([shared + own, 0 * shared], dim=2)
    during = torch.arange(100) % 3 > 0
    fano, pairs = analysis.fano_factor(spikes, during=during), analysis.noise_correlations(spikes, during=during)
    assert fano[:2].tolist() == pytest.approx([1, 1], abs=0.1) and fano[2].isnan()
    assert pairs[0, 1] == pytest.approx(0.25, abs=0.06) and pairs[2].isnan().all()
    np.testing.assert_allclose(pairs[:2, :2], np.corrcoef(spikes[during].sum(0)[:, :2].T), atol=1e-6)


def test_a_rectifiers_tuning_curve():
    layer, x = cs.networks.relu([[1.0], [-1.0]], leak=50.0, jump=0.05), torch.linspace(-1, 1, 40000)[:, None, None]
    centres, rates = analysis.tuning_curves(layer.simulate(x, record="events"), x[..., 0], DT, 8, during=x[:, 0, 0] < 2)
    assert centres.tolist() == pytest.approx(np.arange(-7, 8, 2) / 8)
    slope = (1 - np.exp(-50 * DT)) / DT / 0.05  # spikes of 0.05 make up for what a step leaks
    np.testing.assert_allclose(rates, slope * torch.stack([centres, -centres], dim=1).relu(), atol=8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda spikes: analysis.fano_factor(spikes[:, :1]), "state.fork"),
        (lambda spikes: analysis.fano_factor(spikes[:0]), "no steps"),
        (lambda spikes: analysis.correlations(spikes, DT, 0.008), "window must fit at least twice"),
        (lambda spikes: analysis.noise_correlations(torch.zeros(1, 2, 20000)), "the limit is"),
        (lambda spikes: analysis.tuning_curves(spikes, torch.ones(10, 2), DT), "more than one value"),
        (lambda spikes: analysis.tuning_curves(spikes, torch.ones(10), DT), r"signal must have shape \(10, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.ones(10, 2, 3))
