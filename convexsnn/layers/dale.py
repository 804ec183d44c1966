"""Excitatory and inhibitory populations that compute a difference of convex functions (Podlaski and Machens, 2024)."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn.kernels.convex.steps_types import Clock, First, Record
from convexsnn.kernels.convex.types import Window
from convexsnn.kernels.types import AnyState, State
from convexsnn.layers import _loops, observing
from convexsnn.layers._pairs import Pairs, Routing, pair_of
from convexsnn.layers._spiking import SpikingLayer
from convexsnn.layers._stepped import for_each_neuron, is_set
from convexsnn.layers.convex import Run, Trial
from convexsnn.ops import shapes, transforms
from convexsnn.surrogates import Competitive, SpikeFunction

_SLOPE = 0.7  # of a fresh layer, which is linear: its outputs are of unit scale
_ENOUGH_PLANES = 10  # with fewer, a population falls so far below a full bowl that it would need a larger offset
_SHARPNESS = 2.0  # softer than a ConvexSNN's, so that a step's last spike, which inhibits, does not hide the others


def _spread_out(outputs: int, count: int, features: int, like: Tensor) -> Tensor:
    """A Latin hypercube of unit variance for each output, ``(outputs, count, features)``."""
    strata = like.new_empty(outputs, count, features).uniform_().argsort(1)
    return 3**0.5 * (2 * (strata + like.new_empty(strata.shape).uniform_()) / count - 1)


class DaleSNN(SpikingLayer):
    """A spiking layer that obeys Dale's law, and computes ``(p(x) - q(x)) / (a_I - a_E)`` for each output.

    Each output has an excitatory and an inhibitory population, whose spikes raise the leaky readouts y_E and y_I.
    Neuron i has the voltage ``F_i·x + a y_E - y_I``, with its population's slope a. p and q are the largest
    ``F_i·x - T_i`` of the two populations. The output is ``y_E - offset``.

    Only F and T are trained, so no optimizer can change a connection's sign, or the condition for stability. Neurons
    are in the order of their outputs, with the excitatory ones of each first. Each option is an attribute that may be
    changed. Those not named here are as for ``ConvexSNN``.

    Args:
        num_excitatory: for each output, as is ``num_inhibitory``.
        offset: a constant drive lifts y_E by at least this much, and by more where an output needs it. It leaves
            the function as it is, but the spikes grow with it.
        excitatory_slope: a_E. A lower one tolerates longer delays.
        inhibitory_slope: a_I, which must be the larger.
        jump: how far an excitatory spike raises y_E. An inhibitory one raises y_I by ``1.5 (a_I - a_E) · jump``.
        spike_cost: it makes several neurons of a population share the spikes, and rounds the output's corners.
        max_spikes: for each item and output, as is ``spikes_per_step``.
        surrogate: by default ``Competitive(2.0)``.
        tolerance: the relative error of each output, for which a trial then chooses its jump and its offset.
        polish: give the exact crossing of the two neurons that lead their populations, with no need for spikes.
    """

    _COMPILED_LOOP = _loops.CompiledPairs
    OPTIONS = (
        "offset",
        "excitatory_slope",
        "inhibitory_slope",
        "leak",
        "jump",
        "noise",
        "delay",
        "dt",
        "duration",
        "settle",
        "max_spikes",
        "gradient",
        "surrogate",
        "backend",
        "tolerance",
        "polish",
        "spike_cost",
        "refractory",
        "spikes_per_step",
    )

    def __init__(
        self,
        in_features: int,
        out_features: int,
        num_excitatory: int,
        num_inhibitory: int,
        *,
        offset: float = 6.0,
        excitatory_slope: float = 0.25,
        inhibitory_slope: float = 1.25,
        leak: float = 2.0,
        jump: float = 0.02,
        spike_cost: Any = 0.0,
        noise: Any = 0.0,
        delay: float = 0.0,
        refractory: float = 0.0,
        spikes_per_step: int | None = None,
        dt: float = 1e-3,
        duration: float = 0.25,
        settle: float = 0.05,
        max_spikes: int = 1_000_000,
        gradient: str = "implicit",
        surrogate: SpikeFunction | None = None,
        backend: str = "auto",
        tolerance: float | None = None,
        polish: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        _checks.count("in_features", in_features)
        _checks.count("out_features", out_features)
        _checks.count("num_excitatory", num_excitatory)
        _checks.count("num_inhibitory", num_inhibitory)
        _checks.floating(dtype)
        self.in_features = int(in_features)
        self.out_features = int(out_features)
        self.num_excitatory = int(num_excitatory)
        self.num_inhibitory = int(num_inhibitory)
        self.num_neurons = self.out_features * (self.num_excitatory + self.num_inhibitory)
        self.offset = offset
        self.excitatory_slope = excitatory_slope
        self.inhibitory_slope = inhibitory_slope
        self.leak = leak
        self.jump = jump
        self.spike_cost = spike_cost
        self.noise = noise
        self.delay = delay
        self.refractory = refractory
        self.spikes_per_step = spikes_per_step
        self.dt = dt
        self.duration = duration
        self.settle = settle
        self.max_spikes = max_spikes
        self.gradient = gradient
        self.surrogate = Competitive(_SHARPNESS) if surrogate is None else surrogate
        self.backend = backend
        self.tolerance = tolerance
        self.polish = polish
        self._check_options()

        self.forward_weight = nn.Parameter(torch.empty(self.num_neurons, in_features, device=device, dtype=dtype))
        self.threshold = nn.Parameter(torch.empty(self.num_neurons, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self, curvature: float | None = None) -> None:
        """Make both populations tangent to the bowl ``curvature · ‖x‖² / 2``, and tilt them apart at random.

        The points of contact are spread over inputs of unit scale, so that each neuron has a region of its own. By
        default the bowl is flatter for more inputs and for very few neurons, which keeps the drives of unit scale.
        """
        features = self.in_features
        pair = pair_of(self)
        if curvature is None:
            curvature = min(min(pair.counts()) / _ENOUGH_PLANES, 1) / max(features - 1, 1) ** 0.5
        _checks.number("curvature", curvature, positive=True)
        shared = _spread_out(self.out_features, max(pair.counts()), features, self.threshold)
        points = torch.cat([shared[:, :count] for count in pair.counts()], dim=1)
        direction = nn.functional.normalize(torch.randn_like(points[:, :1]), dim=2)
        tilt = pair.error_gains(self.threshold)[:, None] * (_SLOPE * direction)
        self.forward_weight.copy_((curvature * points + tilt).flatten(0, 1))
        depth = max(features - 2, 0)  # with many inputs, x is far from every point, and the planes far below the bowl
        self.threshold.copy_((curvature / 2 * (points.square().sum(2) - depth)).flatten())

    @classmethod
    def from_weights(cls, F_E: Any, T_E: Any, F_I: Any, T_I: Any, **options: Any) -> "DaleSNN":
        """A layer with copies of each population's F ``(M, neurons, K)`` and T ``(M, neurons)``.

        For one output, M may be left out. ``options`` are as for the constructor.
        """
        given, place = _checks.weights({"F_E": F_E, "T_E": T_E, "F_I": F_I, "T_I": T_I}, options, required=4)
        leading = tuple(given["F_E"].shape[:1]) if given["F_E"].dim() > 2 else ()
        _checks.shape("F_E", given["F_E"], *leading, "neurons", "K")
        features = given["F_E"].shape[-1]
        _checks.shape("F_I", given["F_I"], *leading, "neurons", features)
        for kind in "EI":
            _checks.shape(f"T_{kind}", given[f"T_{kind}"], *given[f"F_{kind}"].shape[:-1])
        sizes = features, leading[0] if leading else 1, given["T_E"].shape[-1], given["T_I"].shape[-1]
        # Built on the meta device, so that it draws nothing from torch's generator.
        layer = cls(*sizes, device="meta", dtype=place["dtype"], **options)
        state = {
            "forward_weight": torch.cat([given["F_E"], given["F_I"]], dim=-2).reshape(-1, features),
            "threshold": torch.cat([given["T_E"], given["T_I"]], dim=-1).flatten(),
        }
        layer.to_empty(device=place["device"]).load_state_dict(state)
        return layer

    @property
    def excitatory(self) -> Tensor:
        """``(N,)`` bool."""
        return pair_of(self).excitatory(self.threshold.device).repeat(self.out_features)

    @property
    def encoder(self) -> Tensor:
        """G, ``(N, 2M)``, such that ``V = Fx - Gy`` where y holds y_E and y_I of each output in turn."""
        return torch.block_diag(*[pair_of(self).encoder(self.threshold)] * self.out_features)

    @property
    def decoder(self) -> Tensor:
        """D, ``(2M, N)``: what each spike adds to that y."""
        return torch.block_diag(*[pair_of(self).decoder(self.threshold)] * self.out_features)

    @property
    def connections(self) -> Tensor:
        """``(N, N)``: column j is what a spike of neuron j adds to each voltage, its own included."""
        return -(self.encoder @ self.decoder + for_each_neuron(self, "spike_cost", self.threshold).diag())

    @property
    def firing_threshold(self) -> Tensor:
        """``(N,)``: the voltage above which each neuron fires. That is T, less the offset's drive."""
        _weights.refresh(self)
        return self.threshold - pair_of(self).drives(self.threshold).repeat(self.out_features)

    def forward(self, x: Tensor) -> Tensor:
        """The output averaged from ``settle`` to ``duration``, starting at rest: ``(*, K) -> (*, M)``."""
        return self._shaped(self._run_trial(x, None, of_rates=False).readout, x)

    def trial(self, x: Tensor, silenced: Tensor | None = None) -> Trial:
        """The output and the rates of one and the same trial. See ``ConvexSNN.trial``."""
        found = self._run_trial(x, silenced, of_rates=True)
        return Trial(self._shaped(found.readout, x), self._shaped(found.rates.flatten(1), x))

    def rates(self, x: Tensor) -> Tensor:
        """Spikes a second from ``settle`` to ``duration``: ``(*, K) -> (*, N)``."""
        return self.trial(x).rates

    def optimum(self, x: Tensor) -> Tensor:
        """The output where the two boundaries cross, found without spikes: ``(*, K) -> (*, M)``."""
        pairs = self._prepare(x, None, self.duration)
        with _checks.full_precision(x.device):
            return self._shaped(pairs.optimum(self._rows(x, pairs.threshold.dtype)), x)

    def simulate(
        self,
        x: Tensor,
        state: AnyState | None = None,
        *,
        current: Any = None,
        silenced: Any = None,
        record: Iterable[str] = (),
    ) -> Run:
        """As ``ConvexSNN.simulate``. ``state.readout`` is ``(batch, 2M)``, with y_E and y_I of each output in turn.

        With a delay, a refractory period or ``spikes_per_step``, and no ``state``, it starts from ``settled(x[0])``.
        """
        _checks.shape("x", x, "time", "batch", self.in_features)
        length, batch, _ = x.shape
        pairs, wanted = self._prepare(x, None, length * self.dt), self._record(record)
        given = _checks.cast(x, pairs.threshold.dtype)
        pairs = pairs._replace(conditions=self._perturbed(pairs.conditions, given, current, silenced))
        first = self._start(state, batch, given.new_empty(2 * self.out_features))
        with _checks.full_precision(x.device):
            out = pairs.steps(given, first, Clock(length, start=0, delay=self.delay_steps), wanted, tracked=True)
        return Run(self._as_result(self._output(out.readout), x), *self._after_run(out, first, length, wanted))

    def settled(self, x: Tensor, silenced: Tensor | None = None) -> State:
        """The state after one step from rest under x ``(batch, K)``, without noise or delay. It is at the crossing.

        With a delay, a start from rest would fire every neuron at once, and that volley would be all that one measures.
        """
        _checks.shape("x", x, "batch", self.in_features)
        pairs = self._prepare(x, silenced, self.duration)
        with _checks.full_precision(x.device):
            first = pairs.settled(self._rows(x, pairs.threshold.dtype), self.delay_steps, tracked=True)
        return State(*first, self._keys(x.shape[0]))

    def extra_repr(self) -> str:
        always = ("in_features", "out_features", "num_excitatory", "num_inhibitory", "offset", "jump", "gradient")
        return self._shown(always, if_set=("tolerance", "polish"))

    def _run_trial(self, x: Tensor, silenced: Tensor | None, of_rates: bool) -> Trial:
        """Only with ``of_rates`` do those get an implicit gradient."""
        found = self._simulate_trial(x, silenced, of_rates)
        if observing.is_observed(self):
            observing.tell(self, found.rates, self.duration - self.settle)
        return found

    def _simulate_trial(self, x: Tensor, silenced: Tensor | None, of_rates: bool) -> Trial:
        pairs = self._prepare(x, silenced, self.duration)
        accuracy = self._check_trial(pairs.threshold.dtype)
        rows, window = self._rows(x, pairs.threshold.dtype), Window(float(self.settle), float(self.duration))
        with _checks.full_precision(x.device):
            if not self._in_steps():
                demands = pairs.demands(rows)
                found = pairs.trial(demands, window, accuracy)
                if transforms.differentiating():
                    found = pairs.with_implicit_gradient(found, demands, of_rates)
                return Trial(found.output, found.rates)
            first = First(None, None, None, self._keys(rows.shape[0]) if is_set(self.noise) else None)
            clock = Clock.of_trial(window, self.dt, self.delay_steps)
            result = pairs.steps(rows, first, clock, Record(), tracked=self.gradient == "surrogate")
            output, rates = self._output(result.mean), result.rates.unflatten(1, pairs.threshold.shape)
            if self.gradient == "implicit" and transforms.differentiating():
                output, rates = pairs.with_gradient_after_steps(output, rates, rows, of_rates)
            return Trial(output, rates)

    def _in_steps(self) -> bool:
        return super()._in_steps() or bool(self.spike_cost)

    def _obstacle_to_accuracy(self) -> str | None:
        if is_set(self.spike_cost):
            return "a spike_cost, with which more than the two leading neurons fire"
        return super()._obstacle_to_accuracy()

    def _check_options(self) -> None:
        _checks.number("offset", self.offset)
        for name in ("leak", "excitatory_slope", "inhibitory_slope"):
            _checks.number(name, getattr(self, name), positive=True)
        if self.inhibitory_slope <= self.excitatory_slope:
            raise ValueError(
                f"inhibitory_slope ({self.inhibitory_slope}) must exceed excitatory_slope ({self.excitatory_slope}), "
                "or the crossing is unstable and excitation runs away"
            )
        super()._check_options()

    def _prepare(self, x: Tensor, silenced: Tensor | None, time: float) -> Pairs:
        """Check a call that simulates so much ``time``, and give the networks in the dtype that it runs in."""
        self._check_options()
        _weights.refresh(self)
        F = self.forward_weight
        _checks.shape("forward_weight", F, self.num_neurons, self.in_features)
        T = shapes.spread("threshold", self.threshold, (self.num_neurons,), F, "forward_weight")
        outputs = (self.out_features, -1)
        _checks.real_input("x", x, self.in_features, T.device)
        dtype = _checks.working_dtype(x, T)
        T = _checks.cast(T, dtype)
        return Pairs(
            pair_of(self),
            forward_weight=_checks.cast(F, dtype),
            threshold=T.unflatten(0, outputs),
            silenced=None if silenced is None else self._mask(silenced, x).unflatten(0, outputs),
            dyn=self._dynamics(time)._replace(paired=True),
            conditions=self._conditions(T),
            routing=Routing(self.surrogate, self.backend),
            costs=for_each_neuron(self, "spike_cost", T).unflatten(0, outputs) if is_set(self.spike_cost) else None,
        )

    def _output(self, readouts: Tensor) -> Tensor:
        """From y_E and y_I of each output in turn."""
        return readouts[..., 0::2] - self.offset


def check_population(layer: nn.Module, population: str | None) -> None:
    """For a function that can keep to one of a ``DaleSNN``'s two."""
    if population is None:
        return
    if not isinstance(layer, DaleSNN):
        raise ValueError("population is for a DaleSNN; a ConvexSNN has only one")
    _checks.choice("population", population, ("excitatory", "inhibitory"))
