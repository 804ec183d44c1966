"""``deferred_checks``: the same failures as without it, only later, and on every back end."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import FAST, assert_all_close, device_of, random_layer

import convexsnn as cs
from convexsnn import errors

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:triton", "ignore::RuntimeWarning:numpy")
SHORT = {"duration": 0.12, "settle": 0.04, "dt": 0.02, "jump": 0.4}
LAYERS = {
    "trial": lambda: random_layer(5, 2, dtype=torch.float32, **SHORT),
    "steps": lambda: random_layer(5, 2, dtype=torch.float32, gradient="surrogate", **SHORT),
    "lif": lambda: cs.LIF(4, 5, recurrent=True),
}


def raised_on_leaving(work, kind, match):
    finished = False
    with pytest.raises(kind, match=match), cs.deferred_checks():  # when it raises is the point
        work()
        finished = True
    assert finished
    with cs.deferred_checks():  # nothing is left over
        pass


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_an_input_that_is_not_finite_is_named_at_once_or_on_leaving(backend, kind, bad):
    layer, x = LAYERS[kind]().to(device_of(backend)), torch.randn(2, 1, 4, device=device_of(backend))
    layer.backend, x[1, 0, 2] = backend, bad
    with pytest.raises(ValueError, match=r"^x "):
        layer(x)
    raised_on_leaving(lambda: layer(x), ValueError, r"^x ")


@pytest.mark.parametrize("backend", ["reference", *FAST])
@pytest.mark.parametrize("kind", LAYERS)
def test_each_weight_that_is_not_finite_is_named(backend, kind):
    sound, x = LAYERS[kind]().to(device_of(backend)), torch.randn(2, 1, 4, device=device_of(backend))
    for name in {*dict(sound.named_parameters()), "threshold"}:
        layer = copy.deepcopy(sound)
        layer.backend = backend
        getattr(layer, name).data.view(-1)[-1] = torch.nan
        with pytest.raises(ValueError, match=name.removeprefix("raw_")):
            layer(x)


@pytest.mark.parametrize("backend", ["reference", *FAST])
def test_a_voltage_that_overflows_is_an_error(backend):
    layer = cs.LIF.from_weights([[1.0]], decay=1.0, backend=backend).to(device_of(backend))
    x = torch.full((4, 1, 1), -2e38, device=device_of(backend))
    raised_on_leaving(lambda: layer(x), errors.RunawayError, "overflowed")


def test_results_are_the_same_inside():
    layer, x = random_layer(20, 3, noise=0.05), torch.randn(6, 4, dtype=torch.float64)

    def results():
        torch.manual_seed(1)
        y = layer(x)
        return y, *torch.autograd.grad(y.sum(), list(layer.parameters()))

    with cs.deferred_checks():
        inside = results()
    assert_all_close(inside, results(), 0)


def infeasible():
    layer = cs.ConvexSNN.from_weights([[1.0], [1.0]], [[1.0], [-1.0]], [0.0, 0.0])
    return layer(torch.tensor([[-1.0], [0.3]]))


def test_the_cause_and_the_item_are_still_found():
    raised_on_leaving(infeasible, errors.InfeasibleError, "item 1")


def test_only_the_outermost_block_raises():
    def nested():
        with cs.deferred_checks():
            infeasible()

    raised_on_leaving(nested, errors.InfeasibleError, "item 1")


def test_a_failure_is_remembered_through_many_later_calls():
    layer = cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], max_spikes=7)

    def many():
        for value in [1.0] + [-1.0] * 100:
            layer(torch.full((1, 1), value))

    raised_on_leaving(many, errors.SpikeLimitError, "max_spikes")


def test_the_first_of_two_failures_is_raised():
    def two():
        infeasible()
        random_layer(3, 2)(torch.full((1, 4), torch.nan))

    raised_on_leaving(two, errors.InfeasibleError, "item 1")


def test_a_failure_is_raised_in_place_of_the_error_that_it_led_to():
    def misled():
        with cs.deferred_checks():
            int(infeasible()[1])  # NaN

    with pytest.raises(errors.InfeasibleError):
        misled()


def test_ctrl_c_passes_and_leaves_nothing_behind():
    def interrupted():
        with cs.deferred_checks():
            infeasible()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    with cs.deferred_checks():
        assert random_layer(3, 2)(torch.ones(1, 4)).isfinite().all()


def test_a_failure_of_the_backward_pass_is_deferred():
    layer = random_layer(6, 2, decoder=torch.rand(2, 6, dtype=torch.float64))
    y = layer(torch.randn(3, 4))
    raised_on_leaving(y.sum().backward, ValueError, "gradient='surrogate'")


def test_an_unbounded_linear_program_is_judged_by_the_weights_of_the_call():
    layer = cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], bias=[-1.0], leak=0.0)

    def call_and_mend():
        layer(torch.ones(1, 1))
        layer.bias.data.fill_(1.0)

    raised_on_leaving(call_and_mend, errors.UnboundedError, "unbounded")


def test_a_warning_comes_on_leaving():
    layer = cs.ConvexSNN.from_weights([[1.0]], [[1.0]], [0.0], delay=1e-3, jump=1e-3)
    with pytest.warns(errors.SaturationWarning) as seen, cs.deferred_checks():
        layer(torch.full((1, 1), 100.0))
        inside = len(seen)
    assert inside == 0


@pytest.mark.parametrize("variant", ["balanced", "paper"])
def test_a_bad_target_is_deferred_and_does_not_reach_the_weights(variant):
    layer = random_layer(6, 1)
    rule, x, target = cs.BoundaryRule(layer, variant=variant), torch.randn(8, 4), torch.rand(8, 1)
    target[3] = torch.nan
    raised_on_leaving(lambda: (rule.observe(x, target), rule.step()), ValueError, "^target")
    assert rule.steps == 1
    assert all(weight.isfinite().all() for weight in layer.parameters())


def test_shapes_are_checked_at_once():
    with cs.deferred_checks(), pytest.raises(ValueError, match=r"^x "):
        random_layer(3, 2)(torch.ones(1, 5))


def test_each_thread_hears_of_its_own_failures_alone():
    sound, failed, left = random_layer(3, 2), threading.Event(), threading.Event()

    def failing():
        with cs.deferred_checks():
            infeasible()
            failed.set()
            assert left.wait(60)

    def working():
        with cs.deferred_checks():
            assert failed.wait(60)
            sound(torch.ones(1, 4))
        left.set()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.submit(failing), pool.submit(working)
        assert second.exception() is None
        assert isinstance(first.exception(), errors.InfeasibleError)


def test_a_thread_outside_the_block_hears_at_once():
    with cs.deferred_checks(), ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(infeasible).exception(), errors.InfeasibleError)


def test_the_backward_pass_stays_on_the_thread_of_the_block():
    with cs.deferred_checks():
        assert not torch.autograd.is_multithreading_enabled()
    assert torch.autograd.is_multithreading_enabled()
