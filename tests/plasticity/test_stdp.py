import copy
import math
import pickle

import pytest
import torch
from helpers import assert_all_close

import convexsnn as cs


def test_stdp_equals_the_sum_over_all_pairs():
    layer, x = cs.LIF(3, 4, threshold=0.3, recurrent=True, delays=1).double(), (torch.rand(12, 2, 3) < 0.4).double()
    post, before = layer(x)[0].detach(), copy.deepcopy(layer)
    rule = cs.STDP(layer, 0.1, potentiation=1.0, depression=0.7, tau_pre=3.0, tau_post=5.0, bounds=(-9, 9))
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    rule.attach(optimizer)
    rule.observe(x)
    optimizer.step()

    def pairs(pre, same_step):
        def window(lag):
            return same_step if lag == 0 else math.exp(-lag / 3) if lag > 0 else -0.7 * math.exp(lag / 5)

        return 0.1 / 2 * sum(window(t - u) * post[t].T @ pre[u] for t in range(12) for u in range(12))

    assert post.sum() > 10
    wanted = pairs(x, 1), pairs(torch.cat([0 * x[:1], x[:-1]]), 1)[None], pairs(post, 0).fill_diagonal_(0)
    assert_all_close([new - old for new, old in zip(layer.parameters(), before.parameters(), strict=True)], wanted)


def test_stdp_keeps_its_bounds_and_its_state():
    layer = cs.LIF.from_weights(2 * torch.eye(2), torch.zeros(2, 2))
    rule, other = (cs.STDP(layer, 5.0, bounds=(-0.2, 0.3), weights=["recurrent"]) for _ in range(2))
    rule.observe(torch.eye(2)[:, None])  # neuron 0 fires, then neuron 1
    other.load_state_dict(rule.state_dict())
    other.step()
    assert layer.recurrent_weight.flatten().tolist() == pytest.approx([0, -0.2, 0.3, 0])
    assert torch.equal(layer.input_weight, 2 * torch.eye(2))


@pytest.fixture(params=[0.8, 0.6 + 0.5j])
def rule(request):
    layer = cs.LIF(3, 4, threshold=0.3, recurrent=True, delays=2, decay=request.param).double()
    return cs.STDP(layer, 0.1, depression=0.7, tau_pre=3.0, tau_post=5.0, bounds=(-9, 9))


def stepped(rule, *whole_sequences):
    """The weights of a copy of the rule, after it has also observed these."""
    rule = copy.deepcopy(rule)
    for x in whole_sequences:
        rule.observe(x)
    rule.step()
    return list(rule.layer.parameters())


PASSINGS = {
    "as it is": lambda state: state,
    "detached": cs.LIFState.detach,
    "copied": lambda state: cs.LIFState(*(value.clone() for value in state)),
}


@pytest.mark.parametrize("passing", PASSINGS)
@pytest.mark.parametrize("sizes", [1, [5, 0, 7]], ids=str)
def test_pieces_give_the_update_of_the_whole(rule, sizes, passing):
    x, state = torch.rand(12, 2, 3).double(), None
    wanted = stepped(rule, x)
    for piece in x.split(sizes):
        plain = rule.layer(piece, state)
        spikes, state = rule.observe(piece, state)
        torch.testing.assert_close((spikes, state), plain, rtol=0, atol=0)
        assert type(state) is cs.LIFState
        state = PASSINGS[passing](state)
    assert_all_close(stepped(rule), wanted)


def test_sequences_may_take_turns(rule):
    sequences, states = torch.rand(3, 12, 2, 3).double(), [None] * 3
    wanted = stepped(rule, *sequences)
    for t in range(12):
        states = [rule.observe(x[t : t + 1], state)[1].detach() for x, state in zip(sequences, states, strict=True)]
    assert_all_close(stepped(rule), wanted)


def test_an_item_that_is_reset_starts_a_new_sequence(rule):
    x = torch.rand(12, 2, 3).double()
    wanted = stepped(rule, x[:, :1], x[:6, 1:], x[6:, 1:])
    state = rule.observe(x[:6])[1]
    state.voltage[1] = state.spikes[1] = state.inputs[:, 1] = 0
    rule.observe(x[6:], state)
    assert_all_close(stepped(rule), wanted)


def test_a_step_after_every_piece_loses_no_pair():
    layer, state = cs.LIF.from_weights(2 * torch.eye(2), torch.zeros(2, 2)), None
    rule = cs.STDP(layer, lr=0.1, weights=["recurrent"])
    for piece in torch.eye(2)[:, None].split(1):
        with torch.inference_mode():
            _, state = rule.observe(piece, state)
        rule.step()
    change = 0.1 * math.exp(-1 / 2)
    assert layer.recurrent_weight.flatten().tolist() == pytest.approx([0, -change, change, 0])


@pytest.mark.parametrize("way", ["state_dict", "pickle"])
def test_a_sequence_goes_on_after_a_pause(rule, way):
    x, later = torch.rand(12, 2, 3).double(), copy.deepcopy(rule)
    wanted = stepped(rule, x)
    state = pickle.loads(pickle.dumps(rule.observe(x[:5])[1]))
    if way == "pickle":
        later = pickle.loads(pickle.dumps(rule))
    else:
        later.load_state_dict(rule.state_dict())
    later.observe(x[5:], state)
    assert_all_close(stepped(later), wanted)


def test_a_state_dict_without_the_carry_loads(rule):
    other = copy.deepcopy(rule)
    rule.observe(torch.rand(12, 2, 3).double())
    other.load_state_dict({name: value for name, value in rule.state_dict().items() if name != "carry"})
    assert_all_close(stepped(other), stepped(rule))
