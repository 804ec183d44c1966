import copy
import gc

import gymnasium
import numpy as np
import pytest
import torch
from helpers import assert_all_close

import convexsnn as cs
from convexsnn import errors

LAYERS = {
    "convex": lambda **options: cs.ConvexSNN(2, 2, 20, **options),
    "dale": lambda **options: cs.DaleSNN(2, 2, 5, 5, offset=3.0, jump=0.05, **options),
    "dynamic": lambda **options: cs.DynamicSNN(-torch.eye(2), 3 * torch.eye(2), 20, **options),
}


def signal(steps=250):
    return 0.5 + 0.3 * torch.sin(torch.arange(steps)[:, None, None] / 100 + torch.rand(1, 3, 2)).double()


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize(
    "options",
    [{"spike_cost": 0.002}, {"noise": 0.003, "delay": 0.002}, {"refractory": 0.002, "spike_cost": [0.001] * 20}],
    ids=str,
)
def test_it_steps_as_simulate_does(kind, options):
    layer, x = LAYERS[kind](dtype=torch.float64, **options), signal()
    current, silenced = torch.randn(250, 3, 20).double() / 10, torch.rand(250, 3, 20) < 0.2
    current[100:], silenced[100:], silenced[..., ::5] = 0, False, False
    torch.manual_seed(1)
    run = layer.simulate(x, current=current, silenced=silenced, record="spikes")
    torch.manual_seed(1)
    step, outputs, spikes = layer.stepper(), [], []
    for t, row in enumerate(x.numpy()):
        if t == 151:
            step = layer.stepper(step.state)
        outputs.append(step(row, current=current[t], silenced=silenced[t].numpy()) if t < 100 else step(row))
        spikes.append(step.spikes)
    assert run.spikes.sum() > 20
    assert_all_close([torch.tensor(np.array(each)) for each in (outputs, spikes)], [run.readout, run.spikes])
    assert_all_close(step.state, run.state)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_one_item_needs_no_batch_axis_and_may_be_a_list(kind, backend):
    layer, x = LAYERS[kind](backend=backend), signal(20)[:, :1].float()
    step = layer.stepper()
    assert step.state is None
    outputs = np.array([step(row) for row in x[:, 0].tolist()])
    assert outputs.dtype == np.float32 and step.spikes.shape == (20,)
    np.testing.assert_allclose(outputs, layer.simulate(x).readout[:, 0].detach(), atol=1e-5)


def test_a_dale_layer_raises_its_offset_on_the_way():
    layer = cs.DaleSNN.from_weights([[1.0]], [0.0], [[0.0]], [0.0], offset=1.0, leak=20.0)
    step, x = layer.stepper(), np.linspace(0, -10, 2000)[:, None]
    assert np.abs(np.array([step(row) for row in x]) - x).max() < 0.1


@pytest.mark.parametrize("kind", LAYERS)
def test_it_keeps_its_own_layer_and_state_and_can_be_copied(kind):
    layer, x = LAYERS[kind](noise=0.003), signal(60).float()
    state = layer.simulate(x).state
    wanted, before, step = layer.simulate(x, state).readout, copy.deepcopy(state.detach()), layer.stepper(state)
    next(layer.parameters()).data.zero_()
    del layer
    gc.collect()
    outputs = [step(row) for row in x[:30].numpy()]
    twin = copy.deepcopy(step)
    outputs += [twin(row) for row in x[30:].numpy()]
    assert_all_close([torch.tensor(np.array(outputs)), *state], [wanted, *before], 1e-5)


@pytest.mark.parametrize("kind", LAYERS)
def test_bad_input_is_named_and_changes_nothing(kind):
    step = LAYERS[kind]().stepper()
    step(np.ones(2))
    before = step.state
    for x, bench, message in [
        (np.array([1, np.nan]), {}, "x must be finite"),
        (np.ones(3), {}, r"x must have shape \(2\) or \(batch, 2\)"),
        (np.ones(1), {}, "x must have shape"),
        (np.ones((4, 2)), {}, "batch size 1"),
        (["a", "b"], {}, "x must hold real numbers"),
        (np.ones(2), {"current": np.inf}, "current must be finite"),
        (np.ones(2), {"current": np.ones(3)}, "current must broadcast"),
        (np.ones(2), {"silenced": np.ones(20)}, "silenced must be a bool mask"),
    ]:
        with pytest.raises(ValueError, match=message):
            step(x, **bench)
    assert_all_close(step.state, before, 0)
    assert np.isfinite(step(np.ones(2))).all()


def test_a_bad_state_or_weight_is_refused():
    layer = LAYERS["convex"]()
    with pytest.raises(ValueError, match="state must be the state"):
        layer.stepper(torch.zeros(1, 2))
    layer.forward_weight.data[0] = torch.nan
    with pytest.raises(ValueError, match="forward_weight must be finite"):
        layer.stepper()(np.ones(2))


def test_a_failure_names_its_cause_and_ends_the_stepper():
    step = cs.DynamicSNN([[0.0]], [[1.0]], max_spikes=100).stepper()
    with pytest.raises(errors.SpikeLimitError, match="max_spikes"):
        step(np.array([1e4]))
    with pytest.raises(ValueError, match="failed halfway"):
        step(np.array([0.0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cs.DynamicSNN([[0.0]], [[1.0]], delay=1e-3, threshold=0.005), "ping-pong"),
        (lambda: cs.networks.relu([[100.0]], refractory=0.002), "saturated"),
        (lambda: cs.DaleSNN(1, 1, 5, 5, refractory=0.05), "saturated"),
    ],
)
def test_it_warns_as_simulate_does(make, message):
    step = make().stepper()
    with pytest.warns(errors.SaturationWarning, match=message):
        for _ in range(300):
            step(np.ones(1))


def test_it_balances_gymnasiums_pole():
    """Two opposed neurons track a linear policy, and their readout's sign is the action."""
    policy = torch.tensor([0.1, 0.5, 10.0, 2.0])
    layer = cs.ConvexSNN.from_weights(torch.stack([policy, -policy]), [[1.0], [-1.0]], [0.0, 0.0], jump=0.02, dt=0.02)
    environment, step = gymnasium.make("CartPole-v1"), layer.stepper()
    observation, _ = environment.reset(seed=0)
    for _ in range(500):
        observation, _, fell, _, _ = environment.step(int(step(observation)[0] > 0))
        assert not fell
