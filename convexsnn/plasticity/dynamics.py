"""A local rule that learns a system's dynamics, from an error that is fed back (after Gilra and Gerstner, 2017)."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn._distributed import gather_rows
from convexsnn.kernels import backends
from convexsnn.kernels.convex.lesson_types import DynamicsLesson, Level
from convexsnn.kernels.convex.piece_types import VALUE
from convexsnn.kernels.convex.steps_types import StepsProblem
from convexsnn.kernels.types import AnyState
from convexsnn.layers import DynamicSNN, Pieces
from convexsnn.ops import shapes
from convexsnn.plasticity._in_time import SequenceRule
from convexsnn.plasticity._rule import Schedule, value_at

_PIECES = 100
# Each weight, with its share of the rate. The shared map learns at every step. With more, it would chase each
# passing error, and leave the pieces little to learn from.
_RATES = {"shared": 0.025, "weight": 1.0}
_DIVERGED = 20.0  # times the largest state that the target or the pieces reach


class Following(NamedTuple):
    """Where ``DynamicsRule.observe`` has got to."""

    network: AnyState  # from which the network can also run freely
    error: Tensor  # the last target less the last readout, (batch, M)


class DynamicsRule(SequenceRule):
    """Teach a ``DynamicSNN`` a nonlinear system, from its input and its trajectory.

    While the network observes, its error ``ε = target - y`` is fed back, which keeps it near the trajectory. Each
    weight of its ``pieces`` moves by ε, times its piece's share, times what the weight multiplies. A and B stay as they
    are, so give the network what you know of them, or zeros.

    Args:
        layer: if it has no pieces, it gains ``num_pieces`` of them. Pieces that are neither placed nor trained are
            placed on the first trajectory that is observed, which should therefore cover the states that matter.
        lr: how fast the weights follow the error, as a share of ``feedback``. Up to 0.5 is safe, and more is quicker
            if ``feedback · dt`` is small.
        feedback: the rate at which the error is pulled back, per second. It should be several times the system's own
            fastest rate. A lower one averages more of the target's noise away.

    ``lr`` and ``feedback`` may be changed at any time, and each may be a function of the step count.
    """

    def __init__(
        self, layer: DynamicSNN, lr: Schedule = 0.5, feedback: Schedule = 200.0, *, num_pieces: int | None = None
    ) -> None:
        if not isinstance(layer, DynamicSNN):
            raise ValueError(f"layer must be a DynamicSNN, got {type(layer).__name__}")
        self.lr, self.feedback = lr, feedback
        value_at("lr", lr, 0), self._pull(layer.dt, 0)
        if layer.pieces is None:
            layer.pieces = Pieces(_PIECES if num_pieces is None else num_pieces, layer.in_features, layer.scale)
            layer.pieces.requires_grad_(layer.A.requires_grad)
        elif num_pieces not in (None, len(layer.pieces.centres)):
            raise ValueError(f"num_pieces is {num_pieces}, but the layer already has {len(layer.pieces.centres)}")
        self._pieces = layer.pieces
        super().__init__(layer, layer.pieces, tuple(_RATES))

    @torch.no_grad()
    def observe(self, u: Tensor, target: Tensor, state: Following | AnyState | None = None) -> tuple[Tensor, Following]:
        """Learn from each item in turn, on a copy of the weights. The layer gets the change at the next step.

        Args:
            u: ``(time, batch, K)``.
            target: ``(time, batch, M)``, the state after each input has acted for one step.
            state: what an earlier call returned, or a state of the layer. By default the network starts at the first
                target, and learns from the second on.

        Returns:
            The readout, which the feedback has helped, and the state.
        """
        layer = self.layer
        if layer.pieces is not self._pieces:
            raise ValueError("The layer's pieces were replaced since the rule was made: make a new rule")
        _checks.shape("u", u, "time", "batch", layer.in_features)
        _checks.shape("target", target, *u.shape[:2], layer.out_features)
        for name, value in {"u": u, "target": target}.items():
            _checks.real_input(name, value, value.shape[2], layer.scale.device)
        _checks.finite(u=u, target=target)
        if not u.numel():
            raise ValueError(f"u must have at least one step and one item, got shape {tuple(u.shape)}")
        given, at_first_target = int(state is None), target[:1]
        state = layer.state_at(target[0]) if state is None else state
        first = state if isinstance(state, Following) else Following(state, torch.zeros_like(target[0]))
        _checks.shape("state.error", first.error, *target.shape[1:])
        with _checks.full_precision(u.device), self._placed_on(u, target):
            readout, last = self._learn(u[given:], target[given:], first) if len(u) > given else (target[:0], first)
        return layer._as_result(torch.cat([at_first_target[:given].to(readout), readout]), u), last

    def _pull(self, dt: float, step: int) -> float:
        """The share of the error that one step takes away."""
        feedback = value_at("feedback", self.feedback, step)
        _checks.number("feedback", feedback, positive=True)
        return -math.expm1(-feedback * dt)

    @contextlib.contextmanager
    def _placed_on(self, u: Tensor, target: Tensor) -> Iterator[None]:
        """Every rank places them alike. A failure takes that back."""
        pieces = self._pieces
        pieces._check()
        if pieces.placed or pieces.weight.any() or pieces.shared.any():
            yield
            return
        before = {name: value.clone() for name, value in pieces.named_buffers()}
        rows = gather_rows(torch.cat([target.to(pieces.width), u.to(pieces.width)], dim=2).flatten(0, 1))
        pieces.place(*rows.split([target.shape[2], u.shape[2]], dim=1))
        try:
            yield
        except Exception:
            for name, value in pieces.named_buffers():
                value.copy_(before[name])
            raise

    def _learn(self, u: Tensor, target: Tensor, first: Following) -> tuple[Tensor, Following]:
        layer = self.layer
        problem = shapes.of_steps(layer._problem(u, first.network, None, None))
        self._check_finite(problem)
        _checks.finite(**{"state.error": first.error})
        problem = problem._replace(conditions=problem.conditions._replace(pieces=None))
        lesson = self._lesson(problem, target.to(problem.x), first.error.to(problem.x))
        learned = backends.for_lessons(layer.backend, u.device).learn_dynamics(problem, lesson)
        self._judge(problem, learned, lesson.local.rate)
        levels = zip(_RATES, (lesson.shared, lesson.local), learned.weights, strict=True)
        changes = {
            name: (after - level.pieces)[..., VALUE:].reshape_as(self._memory[name]) * (layer._fading() / layer.dt)
            for name, level, after in levels
        }
        state = self._note(changes, problem, learned)
        return learned.run.readout, Following(state, lesson.target[-1] - learned.run.last_readout)

    def _lesson(self, problem: StepsProblem, target: Tensor, error: Tensor) -> DynamicsLesson:
        layer, pieces, dtype = self.layer, self._pieces, problem.x.dtype
        pull, fading = self._pull(layer.dt, self.steps), layer._fading()
        rate = value_at("lr", self.lr, self.steps) * pull**2 / fading

        def level(name: str) -> Level:
            table = pieces._as_level(self._scratch(name, dtype) * (layer.dt / fading))
            free = torch.nn.functional.pad(self._free(name, dtype), (VALUE, 0))
            return Level(table, free.reshape_as(table), rate * _RATES[name])

        assert problem.first.readout is not None
        reach = torch.cat([target.flatten(0, 1), error, problem.first.readout, pieces.centres.to(dtype)]).abs().amax(0)
        return DynamicsLesson(
            shared=level("shared"),
            local=level("weight"),
            inputs=(problem.x - pieces.input_mean) / pieces.input_scale,
            target=target,
            error=error,
            correction=(pull / fading * layer._system().transition).to(dtype),
            limit=_DIVERGED * (reach + pieces.width + layer.jump * layer.scale),
            pull=pull,
        )
