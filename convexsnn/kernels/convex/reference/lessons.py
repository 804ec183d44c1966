"""The two rules that learn in time, around one step of ``steps`` at a time. ``lesson_types`` has the equations."""

from collections.abc import Callable

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.kernels.convex.lesson_types import FAR, BalanceLesson, DynamicsLesson, Learned
from convexsnn.kernels.convex.piece_types import VALUE
from convexsnn.kernels.convex.reference.pieces import Blend
from convexsnn.kernels.convex.reference.steps import steps
from convexsnn.kernels.convex.steps_types import First, Record, StepsProblem, StepsResult, result_shapes
from convexsnn.kernels.status import BEHIND, DONE, OVER_BUDGET, OVERFLOW, SATURATED

_KEPT = Record(readout=True)
_LAST = ("last_readout", "last_inhibition", "last_pending", "last_resting")
# It takes the problem of one step of one item, with the numbers of those two, and returns its result and status.
_Step = Callable[[StepsProblem, int, int], tuple[StepsResult, int]]


def _one_by_one(problem: StepsProblem, take: _Step) -> tuple[StepsResult, Tensor]:
    (batch, _, _), length, dyn = problem.sizes(), problem.clock.length, problem.layer.dyn
    blank = {name: problem.x.new_zeros(shape) for name, shape in result_shapes(problem, _KEPT).items()}
    whole = StepsResult(**blank, events=problem.x.new_zeros(0, 3, dtype=torch.int64))
    status = problem.x.new_zeros(batch, dtype=torch.int64)
    for item in range(batch):
        own, spikes, behind = slice(item, item + 1), 0.0, 0
        first = First(*(None if value is None else value[own] for value in problem.first))
        one = problem._replace(clock=problem.clock._replace(length=1), conditions=problem.conditions.of_items(own))
        for step in range(length):
            result, code = take(one._replace(x=problem.x[step : step + 1, own], first=first), step, item)
            spikes, behind = spikes + float(result.rates.sum()) * dyn.dt, behind + (code == BEHIND)
            if code > SATURATED or spikes > dyn.max_spikes:
                status[item] = code if code > SATURATED else OVER_BUDGET
                return whole, status
            whole.readout[step, own] = result.last_readout
            whole.rates[own] += result.rates / length
            key = None if first.noise_key is None else first.noise_key + 1
            resting = result.last_resting if problem.conditions.refractory else None
            first = First(result.last_readout, result.last_inhibition, result.last_pending, key, resting)
        for name in _LAST:
            getattr(whole, name)[own] = getattr(result, name)
        status[item] = SATURATED if behind > problem.clock.patience() else DONE
    return whole, status


def learn_dynamics(problem: StepsProblem, lesson: DynamicsLesson) -> Learned:
    levels = [level._replace(pieces=level.pieces.clone()) for level in (lesson.shared, lesson.local)]
    errors = lesson.error.clone()
    span, encoder = problem.layer.dyn.span(problem.layer.dyn.dt), problem.layer.weights.raw_encoder

    def take(one: StepsProblem, step: int, item: int) -> tuple[StepsResult, int]:
        assert one.first.readout is not None
        x, y = lesson.inputs[step, item], one.first.readout[0] + lesson.pull * errors[item]
        push = sum((Blend.at(pieces, y).push(pieces, x) for pieces, *_ in levels), lesson.correction @ errors[item])
        current = (encoder @ push / span)[None, None]
        result, status = steps(one._replace(conditions=one.conditions._replace(current=current)), Record())
        errors[item] = lesson.target[step, item] - result.last_readout[0]
        if not (push.abs() <= lesson.limit).all() or (errors[item].abs() > lesson.limit).any():
            return result, OVERFLOW
        for pieces, free, rate in levels:
            blend = Blend.at(pieces, y)
            features = blend.features(x)
            gains = rate * blend.shares / (1 + features[:, 1:].square().sum(1) / FAR)
            pieces[..., VALUE:] += free[..., VALUE:] * errors[item, :, None] * (gains[:, None] * features)[:, None]
        return result, int(status)

    run, status = _one_by_one(problem, take)
    return Learned(run, tuple(level.pieces for level in levels), status)


def learn_balance(problem: StepsProblem, lesson: BalanceLesson) -> Learned:
    stored = problem.layer.weights
    F, G = stored.forward_weight.clone(), stored.raw_encoder.clone()
    layer = problem.layer._replace(weights=stored._replace(forward_weight=F, raw_encoder=G))

    def take(one: StepsProblem, step: int, item: int) -> tuple[StepsResult, int]:
        result, status = steps(one._replace(layer=layer), Record(spikes=True, voltage=True))
        x, left = one.x[0, 0], result.spikes[0, 0]
        if status > SATURATED:
            return result, int(status)
        V, r = result.voltage[0, 0] + G @ left, result.last_readout[0] - left
        while left.any():
            k = int((V - stored.threshold).masked_fill(left == 0, -torch.inf).argmax())
            wanted, V = lesson.beta * (V + lesson.mu * r), V - G[:, k]
            wanted[k] += lesson.mu
            G[:, k] += lesson.rate * lesson.free_recurrent[:, k] * (wanted - G[:, k])
            F[k] += lesson.forward_rate * lesson.free_forward[k] * (lesson.alpha * x - F[k])
            r[k], left[k] = r[k] + 1, left[k] - 1
        return result, int(status) if _checks.all_finite(G) and _checks.all_finite(F) else OVERFLOW

    run, status = _one_by_one(problem, take)
    return Learned(run, (F, G), status)
