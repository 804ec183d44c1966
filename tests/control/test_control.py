import copy

import gymnasium
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import torch
from helpers import train

import convexsnn as cs
from convexsnn import control

DOUBLE_INTEGRATOR = [[0.0, 1.0], [0.0, 0.0]], [[0.0], [1.0]]
SCALAR = {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]], "Q": 1, "R": 1, "process_noise": 1, "observation_noise": 1}


def test_the_gains_by_hand():
    assert control.lqr_gain(*DOUBLE_INTEGRATOR, Q=1, R=1)[0] == pytest.approx([1, np.sqrt(3)])
    net = control.kalman_filter([[0.0]], [[3.0]], [[1.0]], process_noise=4, observation_noise=1)
    assert net.A.item() == pytest.approx(-2) and net.B[0].tolist() == pytest.approx([3, 2])
    assert net.scale.item() == pytest.approx(np.sqrt(2))
    assert control.kalman_filter([[0.0]], None, [[1.0]], 4, 1).B[0].tolist() == pytest.approx([2])


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_the_filter_is_as_good_as_a_discrete_kalman_filter_in_any_unit(unit):
    plant, dt, steps = control.spring(), 0.01, 20000
    A, B, C, *_ = scipy.signal.cont2discrete((plant.A, plant.B, plant.C, 0), dt)
    W, V = 1e-3 * dt * np.eye(2), np.array([[1e-3 / dt]])
    P = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    L = P @ C.T / (C @ P @ C.T + V)
    random, z, best, rows = np.random.default_rng(0), np.zeros(2), np.zeros(2), []
    for u in 5 * np.sin(np.arange(steps) * dt)[:, None]:
        z = A @ z + B @ u + np.sqrt(W.diagonal()) * random.normal(size=2)
        seen, predicted = C @ z + np.sqrt(V[0]) * random.normal(), A @ best + B @ u
        best = predicted + L @ (seen - C @ predicted)
        rows.append([*u, *seen, *z, *best])
    given, truth, best = np.split(np.array(rows), 3, axis=1)
    units = np.diag([unit, 1 / unit])
    back = np.linalg.inv(units)
    net = control.kalman_filter(units @ plant.A @ back, units @ plant.B, C @ back, 1e-3 * units**2, 1e-3, dt=dt)
    estimate = net(torch.tensor(given)[:, None])[0][:, 0].detach().numpy() @ back
    assert np.std(estimate - truth, axis=0) == pytest.approx(np.std(best - truth, axis=0), rel=0.03)


def test_the_cost_is_that_of_the_theory():
    plant = control.Plant(**SCALAR)
    root = np.sqrt(2) - 1  # of both Riccati equations
    controller, still = plant.lqg(dt=0.01), np.zeros((3000, 200, 1))
    for ideal in (True, False):
        assert plant.run(controller, still, ideal=ideal).cost.mean() == pytest.approx(root + root**3, rel=0.05)


def test_a_target_is_approached_as_far_as_it_pays():
    plant = control.Plant(**{**SCALAR, "Q": 3, "process_noise": 1e-6, "observation_noise": 1e-6})
    episode = plant.run(plant.lqg(dt=0.01), np.ones((1000, 1, 1)))
    assert episode.state[-1].item() == pytest.approx(0.75, abs=0.01)  # where 3 (z - 1)² + z² is least


@pytest.mark.parametrize("make", [control.spring, control.cartpole])
def test_with_half_of_the_neurons_lost_it_is_nearly_ideal_and_with_all_it_is_not(make):
    plant = make()
    controller, target = plant.lqg(dt=0.002), np.zeros((3000, 4, len(plant.A)))
    target[1000:, :, 0] = 1
    late = (np.arange(3000) > 500)[:, None, None]
    ideal = plant.run(controller, target, ideal=True)
    half = plant.run(controller, target, silenced=late & (np.arange(100) % 2 == 0))
    assert half.cost == pytest.approx(ideal.cost, rel=0.02) and not len(ideal.events)
    assert (half.events[half.events[:, 0] > 500, 2] % 2 == 1).all()
    assert plant.run(controller, target, silenced=late).cost.mean() > 2 * ideal.cost.mean()


def test_the_cartpoles_flow_keeps_its_energy_and_has_its_linear_model():
    plant = control.cartpole(damping=0.0)
    z, moved = np.array([[0.0, 0.3, 1.0, -2.0]]), plant._motion(1e-3)

    def energy(_, velocity, angle, turning):
        tip = np.array([velocity + 2 * turning * np.cos(angle), 2 * turning * np.sin(angle)])
        return 5 * velocity**2 / 2 + tip @ tip / 2 + 9.81 * 2 * np.cos(angle)

    before = energy(*z[0])
    for _ in range(2000):
        z = moved(z, np.zeros((1, 1)))
    assert energy(*z[0]) == pytest.approx(before, rel=1e-4)
    plant, nudges = control.cartpole(), 1e-6 * np.eye(5)
    slopes = plant.flow(nudges[:, :4], nudges[:, 4:]).T / 1e-6
    np.testing.assert_allclose(slopes, np.hstack([plant.A, plant.B]), atol=1e-5)


def test_a_filter_balances_gymnasiums_pole_from_positions_alone():
    world = gymnasium.make("CartPole-v1")
    A = [[0, 1, 0, 0], [0, 0, -0.717, 0], [0, 0, 0, 1], [0, 0, 15.8, 0]]
    B = [[0], [0.976], [0], [-1.46]]
    net = control.kalman_filter(A, B, np.eye(4)[[0, 2]], 1e-2, 1e-5, dt=0.02)
    gain, step = control.lqr_gain(A, B, 1, 0.1), net.stepper()
    seen, force = world.reset(seed=0)[0], 0.0
    for _ in range(500):
        push_right = (gain @ step(np.array([force, seen[0], seen[2]]))).item() < 0
        seen, _, fell, *_ = world.step(int(push_right))
        force = 10.0 if push_right else -10.0
        assert not fell


def test_simulate_the_stepper_a_stack_and_a_saved_controller_agree(tmp_path):
    controller, seen, target = control.spring().lqg(), torch.randn(200, 3, 1).double(), [1.0, 0.0]
    run = controller.simulate(seen, target=target, record="spikes")
    step = controller.stepper()
    first = [step(row, target) for row in seen[:100].numpy()]
    step = copy.deepcopy(step)
    np.testing.assert_allclose(first + [step(row, target) for row in seen[100:]], run.control.detach(), atol=1e-9)
    np.testing.assert_allclose(step.estimate, run.readout[-1].detach(), atol=1e-12)
    assert run.spikes.sum() > 100 and np.array_equal(step.network.spikes, run.spikes[-1].detach())
    cs.save(controller, tmp_path / "model.pt")
    assert torch.equal(cs.load(tmp_path / "model.pt")(seen, target=target)[0], run.control)
    assert torch.equal(cs.Stack(controller)(seen)[0], controller(seen)[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1.0]], "C": [[0.0]]}, "No filter is stable"),
        ({"A": [[1.0]], "B": [[0.0]]}, "No control is stable"),
        ({"A": [[1.0, 2.0]]}, r"A must have shape \(1, 1\)"),
        ({"C": [[1.0, 2.0]]}, r"C must have shape \(P, 1\)"),
        ({"B": [[np.nan]]}, "B must be finite"),
        ({"R": 0}, "R must be positive definite"),
        ({"Q": -1}, "Q must be positive semidefinite"),
        ({"Q": [1, 2]}, "Q must have shape"),
        ({"observation_noise": 0}, "observation_noise must be positive definite"),
        ({"process_noise": 0}, "pass scale"),
        ({"A": [[5.0]], "dt": 0.5}, "lower dt"),
    ],
)
def test_a_design_that_cannot_work_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        control.lqg(**{**SCALAR, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.stepper()(np.zeros(2)), "observation must have shape"),
        (lambda c: c.stepper()(np.zeros(1), [1.0]), "target must be a state"),
        (lambda c: c.stepper()([np.nan]), "must be finite"),
        (lambda c: c(torch.zeros(4, 1, 1), target=torch.zeros(3)), "target must broadcast"),
        (lambda c: control.cartpole().run(c, np.zeros((3, 1, 4))), "controller is for"),
        (lambda c: control.spring().run(c, np.zeros((3, 2))), "target must have shape"),
        (lambda c: control.spring().run(c, np.zeros((3, 1, 2)), silenced=[True] * 3), "silenced must broadcast"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(control.spring().lqg())


@pytest.mark.parametrize("plant", ["spring", "cartpole"])
def test_the_experiment(plant, tmp_path):
    metrics = train(tmp_path, "experiment=control", f"data.plant={plant}", "data.duration=8", "data.stride=1")
    assert 0.98 < metrics["test/cost_ratio"] < 1.02 and metrics["test/spikes_per_second"] > 50
    assert (tmp_path / "figures/control.png").is_file()
    assert cs.load(tmp_path / "model.pt").stepper()([0.0]).shape == (1,)
