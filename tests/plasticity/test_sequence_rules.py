"""DynamicsRule and BalanceRule."""

import copy

import numpy as np
import pytest
import torch
from forks import Script
from helpers import assert_all_close, relative
from scipy.integrate import solve_ivp
from torch.nn.utils import prune

import convexsnn as cs
from convexsnn.kernels import host
from convexsnn.kernels.convex.cpu import lessons

pytestmark = pytest.mark.filterwarnings("ignore::convexsnn.errors.SaturationWarning")


def follower(**options):
    A, B = torch.randn(2, 2, dtype=torch.float64), torch.randn(2, 1)
    net = cs.DynamicSNN(A, B, 8, jump=0.05, dt=0.01, scale=[1, 2], **options)
    u, target = torch.randn(30, 2, 1).double(), 0.1 * torch.randn(30, 2, 2).double().cumsum(0)
    rule = cs.DynamicsRule(net, num_pieces=5)
    net.pieces.place(target, u)
    return rule, (u, target)


def coder(**options):
    layer = cs.networks.random_code(2, 6, dtype=torch.float64, **options)
    return cs.BalanceRule(layer, 0.05, 0.02), (3 * torch.randn(15, 2, 2).double().repeat_interleave(2, dim=0),)


def learned(rule):
    return [value.detach().clone() for value in rule.layer.parameters()]


BOTH = pytest.mark.parametrize("make", [follower, coder])


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (follower, {}),
        (follower, {"delay": 0.02, "noise": 0.005, "refractory": 0.02}),
        (coder, {}),
        (coder, {"spikes_per_step": 6, "noise": 0.0}),
        (coder, {"spikes_per_step": 3, "refractory": 0.002}),
    ],
)
def test_the_kernels_match_the_reference(make, options):
    (rule, data), results = make(**options), []
    for backend in ("reference", "numba"):
        torch.manual_seed(1)
        own = copy.deepcopy(rule)
        own.layer.backend = backend
        first, state = own.observe(*(value[:12] for value in data))
        second, state = own.observe(*(value[12:] for value in data), state)
        own.step()
        results.append([first, second, *getattr(state, "network", state), *learned(own)])
    assert_all_close(*results)
    assert max(relative(a, b) for a, b in zip(learned(rule), learned(own), strict=True) if b.any()) > 0.01


@BOTH
def test_the_copy_to_the_host_gives_the_same(make, monkeypatch):
    rule, data = make(noise=0.0)
    wanted = copy.deepcopy(rule).observe(*data)[0]
    monkeypatch.setattr("convexsnn.kernels.backends.for_lessons", lambda _, device: host.OnHost(lessons, device))
    assert torch.equal(rule.observe(*data)[0], wanted)


def test_one_step_of_the_dynamics_rule_by_hand():
    net = cs.DynamicSNN([[0.0]], [[0.0]], 2, jump=0.01, dt=0.1, num_pieces=1, dtype=torch.float64)
    net.pieces.place([[-1.0], [-1.0], [1.0], [1.0]], [[-1.0], [1.0]])
    rule, width = cs.DynamicsRule(net, lr=0.2, feedback=np.log(2) / 0.1), net.pieces.width.item()
    rule.observe(torch.full((1, 1, 1), 2.0), torch.full((1, 1, 1), 0.3), net.state_at([0.0]))
    assert not net.pieces.weight.any()
    rule.step()
    size = 0.2 * 0.5**2 * 0.3 / 0.1  # lr, the pull twice, and the error, for each second
    offset = -net.pieces.centres.item() / width
    assert net.pieces.weight.flatten().tolist() == pytest.approx(
        size / (1 + (offset**2 + 4) / 3) * np.array([1, offset, 2])
    )
    assert net.pieces.shared.flatten().tolist() == pytest.approx(0.025 * size / (1 + 4 / 3) * np.array([1, 0, 2]))


def test_the_balance_rule_is_the_papers_loop():
    rule, _ = coder(noise=0.0)
    layer, x = rule.layer, 3 * np.sin(np.arange(400)[:, None] * [0.03, 0.05])
    F, omega = layer.forward_weight.detach().numpy().copy(), layer.connections.detach().numpy().copy()
    recurrent, r = np.zeros(6), np.zeros(6)
    for row in x:
        recurrent, r = recurrent * np.exp(-0.05), r * np.exp(-0.05)
        V = F @ row + recurrent
        if V[k := V.argmax()] > 0.5:
            recurrent = recurrent + omega[:, k]
            F[k] += 0.02 * (0.18 * row - F[k])
            omega[:, k] -= 0.05 * ((V + 0.02 / 0.9 * r) / 0.9 + omega[:, k] + 0.02 / 0.9 * np.eye(6)[k])
            r[k] += 1
    assert_all_close([rule.observe(torch.tensor(x)[:, None])[0][-1, 0]], [torch.tensor(r)])
    rule.step()
    assert_all_close([layer.forward_weight, layer.connections], [torch.tensor(F), torch.tensor(omega)])


@pytest.mark.parametrize("unit", [1e-4, 1e3])
def test_with_its_defaults_it_learns_a_pendulum_in_any_unit(unit):
    def pendulum(seed, seconds):
        random, time = np.random.default_rng(seed), np.arange(1, 1 + 200 * seconds) / 200
        hertz, phases = random.uniform(0.1, 1.5, 6), random.uniform(0, 7, 6)

        def torque(t):
            return 2 * np.sin(2 * np.pi * hertz * np.asarray(t)[..., None] + phases).sum(-1)

        def flow(t, z):
            return z[1], torque(t) - 2 * z[1] - 12 * np.sin(z[0])

        z = solve_ivp(flow, (0, seconds), [0, 0], t_eval=time, rtol=1e-6).y.T
        return torch.tensor(7 + torque(time - 1 / 400) / unit)[:, None, None], torch.tensor(unit * z)[:, None]

    net = cs.DynamicSNN(np.zeros((2, 2)), np.zeros((2, 1)), 20, dt=1 / 200, scale=unit)
    rule, (u, z), (fresh, wanted) = cs.DynamicsRule(net), pendulum(0, 60), pendulum(1, 5)
    optimizer = torch.optim.SGD(net.parameters())
    rule.attach(optimizer)
    for _ in range(40):
        rule.observe(u, z)
        optimizer.step()
    assert rule.steps == 40 and relative(net(fresh)[0], wanted) < 0.05


@BOTH
def test_a_sequence_in_pieces_with_steps_between_learns_as_the_whole_does(make):
    rule, data = make(noise=0.0)
    data, other, state = [value[:, :1] for value in data], copy.deepcopy(rule), None
    whole = rule.observe(*data)[0]
    rule.step()
    for part in range(3):
        if part == 1:
            other.step()
        y, state = other.observe(*(value[10 * part : 10 * part + 10] for value in data), state)
    other.step()
    assert_all_close([y, *learned(other)], [whole[20:], *learned(rule)])


@BOTH
def test_the_state_dict_holds_what_is_pending_and_the_schedule(make):
    rule, data = make(noise=0.0)
    other = copy.deepcopy(rule)
    rule.observe(*data)
    other.load_state_dict(rule.state_dict())
    for each in (rule, other, other):
        each.step()
    assert other.steps == 1 and all(map(torch.equal, learned(rule), learned(other)))
    rule.lr, rule.forward_lr = lambda step: 1.0 - step, None
    rule.observe(*data)
    rule.step()
    assert all(map(torch.equal, learned(rule), learned(other)))


@pytest.mark.parametrize("backend", ["reference", "numba"])
@BOTH
def test_a_rate_that_diverges_changes_nothing(make, backend):
    rule, data = make(backend=backend)
    rule.observe(*data)
    before, memory = copy.deepcopy(rule.layer.state_dict()), rule.state_dict()
    rule.lr = 300.0
    with pytest.raises(cs.errors.RunawayError, match="Lower lr"):
        rule.observe(*data)
    torch.testing.assert_close((rule.layer.state_dict(), rule.state_dict()), (before, memory), rtol=0, atol=0)


def test_a_first_lesson_that_diverges_leaves_the_pieces_unplaced():
    net = cs.DynamicSNN([[0.0]], [[0.0]])
    with pytest.raises(cs.errors.RunawayError):
        cs.DynamicsRule(net, lr=1e4).observe(torch.randn(200, 1, 1), torch.randn(200, 1, 1))
    assert not net.pieces.placed and net.pieces.input_scale == 1


@pytest.mark.parametrize(("make", "name"), [(follower, "weight"), (coder, "raw_encoder"), (coder, "forward_weight")])
def test_masked_synapses_stay_zero_while_it_learns(make, name):
    rule, data = make(noise=0.0)
    owner = getattr(rule.layer, "pieces", rule.layer)
    mask = torch.rand(getattr(owner, name).shape) < 0.7
    prune.custom_from_mask(owner, name, mask.fill_diagonal_(True) if name == "raw_encoder" else mask)
    before = getattr(owner, name).detach().clone()
    rule.observe(*data)
    assert not rule.state_dict()[name][~mask].any()
    rule.step()
    assert not getattr(owner, name)[~mask].any() and (getattr(owner, name) != before).any()


TWO_RANKS = """
import os, sys, torch, convexsnn as cs
from torch import distributed

def lessons(rank):
    torch.manual_seed(0)
    net, data = cs.DynamicSNN([[0.0]], [[1.0]], 2), torch.randn(2, 2, 50, 1, 1).cumsum(2) / 100
    rules = cs.DynamicsRule(net, num_pieces=3), cs.BalanceRule(cs.networks.random_code(1, 4, noise=0.0))
    if not distributed.is_initialized():
        net.pieces.place(data[:, 1], data[:, 0])
    rules[0].observe(*data[rank])
    if rank:  # the other has nothing to add to this one
        rules[1].observe(30 * data[0, 0])
    for rule in rules:
        rule.step()
    return [net.pieces.weight.detach(), rules[1].layer.connections.detach()]

alone = [lessons(rank) for rank in (0, 1)]
rank = int(os.fork() == 0)
distributed.init_process_group("gloo", init_method=f"file://{sys.argv[1]}", rank=rank, world_size=2)
torch.testing.assert_close(lessons(rank), [(alone[0][0] + alone[1][0]) / 2, alone[1][1]])
print("same", flush=True)
distributed.barrier()
"""


def test_two_ranks_place_alike_and_take_the_mean_of_what_they_observed(tmp_path):
    (tmp_path / "ranks.py").write_text(TWO_RANKS)
    done = Script(tmp_path / "ranks.py", tmp_path / "store").result()
    assert done.stdout.count("same") == 2, done.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cs.DynamicsRule(cs.ConvexSNN(1, 1, 2)), "must be a DynamicSNN"),
        (lambda: cs.DynamicsRule(follower()[0].layer, num_pieces=7), "already has 5"),
        (lambda: cs.DynamicsRule(follower()[0].layer, feedback=0), "feedback must be"),
        (lambda: follower()[0].observe(torch.zeros(5, 1, 1), torch.zeros(5, 1, 3)), "target must have shape"),
        (lambda: follower()[0].observe(torch.zeros(5, 1, 1), torch.zeros(5, 1, 2) / 0), "target must be finite"),
        (lambda: follower()[0].observe(torch.zeros(0, 1, 1), torch.zeros(0, 1, 2)), "at least one step"),
        (lambda: cs.BalanceRule(cs.ConvexSNN(2, 2, 4)), "from_connectivity"),
        (lambda: cs.BalanceRule(cs.networks.random_code(2, delay=0.001)), "no delay"),
        (lambda: cs.BalanceRule(cs.networks.random_code(2, spike_cost=0.1)), "set mu"),
        (lambda: cs.BalanceRule(cs.networks.random_code(2), alpha=-1), "alpha must be"),
        (lambda: coder()[0].observe(torch.zeros(5, 1, 2) / 0), "x must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
