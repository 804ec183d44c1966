"""A local rule that learns the efficient, balanced code (Brendel, Bourdoukan, Vertechi, Machens and Denève, 2020)."""

import torch
from torch import Tensor

from convexsnn import _checks
from convexsnn.errors import RunawayError
from convexsnn.kernels import backends
from convexsnn.kernels.convex import types
from convexsnn.kernels.convex.lesson_types import BalanceLesson
from convexsnn.kernels.types import AnyState
from convexsnn.layers import ConvexSNN
from convexsnn.layers._stepped import is_set
from convexsnn.ops import shapes
from convexsnn.plasticity._in_time import SequenceRule
from convexsnn.plasticity._rule import Schedule, value_at

_SLOWER = 0.1  # F must change slowly enough for the recurrent weights to keep up
_OVERSHOOT = 2.0  # an update by this share leaves a weight as far from its aim as it was
_WEIGHTS = ("forward_weight", "raw_encoder")


def _check_layer(layer: ConvexSNN) -> None:
    advice = "Build it with networks.random_code or networks.from_connectivity"
    if not isinstance(layer, ConvexSNN):
        raise ValueError(f"layer must be a ConvexSNN, got {type(layer).__name__}. {advice}")
    identity = torch.eye(layer.num_neurons, device=layer.threshold.device)
    is_free = layer.out_features == layer.num_neurons and layer.fixed_decoder is not None
    if not is_free or layer.inhibitory or layer.centered or layer.bias.any() or not (layer.decoder == identity).all():
        raise ValueError(f"BalanceRule needs a layer that can hold any recurrent weights. {advice}")
    if layer.delay:
        raise ValueError("BalanceRule needs a layer with no delay: it pairs each spike with the voltages it meets")
    if is_set(layer.spike_cost):
        raise ValueError("BalanceRule learns each neuron's reset, so the layer must have no spike_cost: set mu instead")
    if layer.num_neurons > types.MATRIX_LIMIT:
        raise ValueError(f"BalanceRule takes at most {types.MATRIX_LIMIT:,} neurons, got {layer.num_neurons:,}")


class BalanceRule(SequenceRule):
    """Train the recurrent weights Ω to cancel the input, and the forward weights F to cover it.

    When neuron k fires, ``Ω[:, k] -= lr (β (V + μr) + Ω[:, k] + μ e_k)`` and ``F_k += forward_lr (αx - F_k)``. V and r
    are the voltages and the filtered spikes just before that spike. Ω then tends to a multiple of ``-FFᵀ - μI``.

    The defaults are the paper's. They suit thresholds of 0.5, and uncorrelated inputs with a deviation of about 3.5.

    Args:
        layer: from ``networks.random_code`` or ``networks.from_connectivity``.
        lr: the share of the way that a spike moves its column of Ω.
        forward_lr: the same for its row of F. By default it is a tenth of ``lr``.
        alpha: it sets the length of each row of F, and so the rates. Scale it inversely to the input.
        beta: a little above 1, so that a spike resets its neuron by about twice the threshold.
        mu: the cost of a high rate, which makes the neurons share the work.

    Each may be changed at any time, and the two rates may be functions of the step count.
    """

    def __init__(
        self,
        layer: ConvexSNN,
        lr: Schedule = 1e-3,
        forward_lr: Schedule | None = None,
        *,
        alpha: float = 0.18,
        beta: float = 1 / 0.9,
        mu: float = 0.02 / 0.9,
    ) -> None:
        _check_layer(layer)
        self.lr, self.forward_lr, self.alpha, self.beta, self.mu = lr, forward_lr, alpha, beta, mu
        super().__init__(layer, layer, _WEIGHTS)
        self._lesson(torch.float32)

    @torch.no_grad()
    def observe(self, x: Tensor, state: AnyState | None = None) -> tuple[Tensor, AnyState]:
        """Learn from each item of x, ``(time, batch, K)``, in turn. The layer gets the change at the next step.

        Returns:
            The readout, which is each neuron's filtered spikes, and the state.
        """
        layer = self.layer
        _check_layer(layer)
        problem = shapes.of_steps(layer._problem(x, state, None, None))
        if not x.numel():
            raise ValueError(f"x must have at least one step and one item, got shape {tuple(x.shape)}")
        before = {name: self._scratch(name, problem.x.dtype) for name in _WEIGHTS}
        weights = problem.layer.weights._replace(**before)
        problem, lesson = problem._replace(layer=problem.layer._replace(weights=weights)), self._lesson(problem.x.dtype)
        self._check_finite(problem)
        if max(lesson.rate, lesson.forward_rate) >= _OVERSHOOT:
            raise RunawayError(f"BalanceRule diverges at a rate of {_OVERSHOOT:g} or more. Lower lr and forward_lr.")
        with _checks.full_precision(x.device):
            learned = backends.for_lessons(layer.backend, x.device).learn_balance(problem, lesson)
        self._judge(problem, learned, lesson.rate + lesson.forward_rate)
        changes = {name: after - before[name] for name, after in zip(_WEIGHTS, learned.weights, strict=True)}
        return layer._as_result(learned.run.readout, x), self._note(changes, problem, learned)

    def _advice(self) -> str:
        if self.layer.spikes_per_step:
            return super()._advice()
        return "Set the layer's spikes_per_step to 1, since opposed neurons learn to excite each other; or lower lr."

    def _lesson(self, dtype: torch.dtype) -> BalanceLesson:
        rate = value_at("lr", self.lr, self.steps)
        forward_rate = (
            _SLOWER * rate if self.forward_lr is None else value_at("forward_lr", self.forward_lr, self.steps)
        )
        constants = {"alpha": self.alpha, "beta": self.beta, "mu": self.mu}
        for name, value in constants.items():
            _checks.number(name, value)
        free_forward, free_recurrent = (self._free(name, dtype) for name in _WEIGHTS)
        return BalanceLesson(free_forward, free_recurrent, *map(float, (rate, forward_rate, *constants.values())))
