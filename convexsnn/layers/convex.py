"""The convex spiking layer of Mancoo, Keemink and Machens (2020)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn._export import exportable
from convexsnn.kernels.convex.ramp_types import Solved
from convexsnn.kernels.convex.reference.network import CENTER, FLOOR, decoder_of, encoder_of, network_of
from convexsnn.kernels.convex.steps_types import Clock, Conditions, Record, StepsProblem
from convexsnn.kernels.convex.types import Averages, Derivation, Layer, Weights, Window
from convexsnn.kernels.types import AnyState
from convexsnn.layers import observing
from convexsnn.layers._spiking import SpikingLayer
from convexsnn.layers._stepped import for_each_neuron, is_set, own_values
from convexsnn.ops import implicit, optimum, shapes, steps, transforms
from convexsnn.ops import trial as trial_op
from convexsnn.surrogates import Competitive, SpikeFunction

_SHARED = 0.1  # how much of the other outputs a fresh neuron's row has in all


@exportable
class Trial(NamedTuple):
    """The result of ``ConvexSNN.trial``. Both are averaged from ``settle`` to ``duration``."""

    readout: Tensor  # (*, M)
    rates: Tensor  # spikes a second, (*, N)


@exportable
class Run(NamedTuple):
    """The result of a layer's ``simulate``. What was not named in ``record`` is None."""

    readout: Tensor  # (time, batch, M)
    state: AnyState
    spikes: Tensor | None  # counts, (time, batch, N)
    voltage: Tensor | None  # after the step's spikes, (time, batch, N)
    events: Tensor | None  # (step, item, neuron) rows, one a spike, in order


def _first_encoder(like: Tensor, inhibitory: bool) -> Tensor:
    """Unit rows that deal the neurons out over the outputs. Each has a positive sum, so every input is feasible.

    Rows that all point the same way would let one neuron silence the rest, and those would never get a gradient.
    """
    neurons, outputs = like.shape
    kinds = min(neurons, outputs)
    own = (
        torch.arange(neurons, device=like.device)[:, None] % kinds == torch.arange(outputs, device=like.device) % kinds
    )
    others = torch.rand_like(like)
    if not inhibitory:
        others = 2 * (others - others.mean(1, keepdim=True))
    return nn.functional.normalize(own + _SHARED / outputs**0.5 * others, dim=1)


def _centred(layer: Layer, conditions: Conditions) -> Layer:
    """With its thresholds centred for each neuron's own cost too."""
    weights, how, _ = layer
    if conditions.own_cost is None or not how.centered:
        return layer
    return layer._replace(
        weights=weights._replace(threshold=weights.threshold + CENTER * conditions.own_cost.flatten())
    )


class ConvexSNN(SpikingLayer):
    """A spiking layer whose readout y solves ``min λ/2 yᵀy + bᵀy  subject to  Fx - Gy ≤ T``.

    Neuron i has the voltage ``F_i·x - G_i·y`` and fires above ``T_i``. Between spikes ``dy/dt = -λy - b``,
    and a spike moves y by ``D_i``. Times are in seconds. Each option is an attribute that may be changed.

    Args:
        in_features: K, the length of x.
        out_features: M, the length of y.
        num_neurons: N, the number of constraints.
        leak: λ. Zero gives a linear program.
        jump: the size of a spike in ``D = jump · Gᵀ``. Smaller is more exact, and takes more spikes.
        spike_cost: μ, by which a spike further lowers its own neuron's voltage. It softens the constraints.
        noise: the voltage noise's stationary standard deviation; without a leak, that after one second. This and
            ``spike_cost`` are each a number, or N of them.
        delay: until a spike reaches the other neurons. It is rounded to whole steps, and at least one, with a warning
            if that changes it by over a tenth.
        refractory: the shortest time between two spikes of a neuron. It is rounded as ``delay`` is.
        spikes_per_step: the most spikes that all neurons together fire in a step. By default there is no limit.
        dt: the time step, for ``simulate``, surrogate gradients, and whatever has no closed form.
        duration: the length of a trial.
        settle: when a trial's readout starts to count.
        centered: raise each threshold by half a reset, so that y bounces around the boundary, not inside it.
        inhibitory: keep G ≥ 0, which makes every input feasible.
        max_spikes: the most spikes that one item may fire for each ``duration`` simulated.
        gradient: how ``forward`` and ``rates`` are differentiated: "implicit" or "surrogate".
        surrogate: the spike function, by default ``Competitive()``.
        backend: "auto", "reference", "numba" or "triton".
        tolerance: the relative error that a trial aims for, such as 0.01. It then chooses each item's jump and its
            own window, and costs the same at any scale. ``rates`` still count spikes of the size ``jump``.
        polish: give the exact optimum and its exact gradient, by linear algebra on the neurons that fired.
        bias: whether b is trained. It starts at 0.
    """

    OPTIONS = (
        "leak",
        "jump",
        "spike_cost",
        "noise",
        "delay",
        "dt",
        "duration",
        "settle",
        "centered",
        "inhibitory",
        "max_spikes",
        "gradient",
        "surrogate",
        "backend",
        "tolerance",
        "polish",
        "refractory",
        "spikes_per_step",
    )
    bias: Tensor
    encoder_floor: Tensor
    signed: Tensor
    fixed_decoder: Tensor | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        num_neurons: int,
        *,
        leak: float = 2.0,
        jump: float = 0.1,
        spike_cost: Any = 0.0,
        noise: Any = 0.0,
        delay: float = 0.0,
        refractory: float = 0.0,
        spikes_per_step: int | None = None,
        dt: float = 1e-3,
        duration: float = 2.0,
        settle: float = 1.0,
        centered: bool = True,
        inhibitory: bool = True,
        max_spikes: int = 1_000_000,
        gradient: str = "implicit",
        surrogate: SpikeFunction | None = None,
        backend: str = "auto",
        tolerance: float | None = None,
        polish: bool = False,
        bias: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        _checks.count("in_features", in_features)
        _checks.count("out_features", out_features)
        _checks.count("num_neurons", num_neurons)
        _checks.floating(dtype)
        if not isinstance(bias, bool):
            raise ValueError("bias must be True or False; to give its values, use ConvexSNN.from_weights")
        self.in_features, self.out_features, self.num_neurons = int(in_features), int(out_features), int(num_neurons)
        self.leak, self.jump, self.spike_cost, self.noise, self.delay = leak, jump, spike_cost, noise, delay
        self.dt, self.duration, self.settle = dt, duration, settle
        self.centered, self._inhibitory, self.max_spikes = centered, bool(inhibitory), max_spikes
        self.gradient, self.backend = gradient, backend
        self.tolerance, self.polish = tolerance, polish
        self.refractory, self.spikes_per_step = refractory, spikes_per_step
        self.surrogate = Competitive() if surrogate is None else surrogate
        self._check_options()

        place: dict[str, Any] = {"device": device, "dtype": dtype}
        self.forward_weight = nn.Parameter(torch.empty(num_neurons, in_features, **place))
        self.raw_encoder = nn.Parameter(torch.empty(num_neurons, out_features, **place))
        self.threshold = nn.Parameter(torch.empty(num_neurons, **place))
        if bias:
            self.bias = nn.Parameter(torch.empty(out_features, **place))
        else:
            self.register_buffer("bias", torch.empty(out_features, **place))
        self.register_buffer("encoder_floor", torch.empty(num_neurons, **place))
        self.register_buffer("signed", torch.empty((), **place))  # how a state dict's raw_encoder is to be read
        self.register_buffer("fixed_decoder", None)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start each neuron on one output, with a plane that touches the bowl ``(‖x‖² + 1) / 2``.

        With few inputs, that gives each neuron a region of its own. With many, the thresholds are all near 0.
        """
        self.forward_weight.normal_(0, self.in_features**-0.5)
        self.raw_encoder.copy_(_first_encoder(self.raw_encoder, self.inhibitory))
        self.threshold.copy_((self.forward_weight.square().sum(1) - 1) / 2)
        self.bias.zero_()
        self.encoder_floor.fill_(FLOOR)
        self.signed.fill_(not self.inhibitory)

    @classmethod
    def from_weights(
        cls, F: Any, G: Any, T: Any, *, decoder: Any = None, bias: Any = None, **options: Any
    ) -> "ConvexSNN":
        """A layer with copies of F ``(N, K)``, G ``(N, M)`` and T ``(N,)``, in their dtype and on their device.

        Args:
            decoder: a fixed D, ``(M, N)``. By default D stays ``jump · Gᵀ`` as G is trained.
            bias: b, ``(M,)``. It is trained if it is given.
            options: as for the constructor. ``inhibitory`` follows the signs of G by default.
        """
        weights, place = _checks.weights(
            {"F": F, "G": G, "T": T, "decoder": decoder, "bias": bias}, options, required=3
        )
        F, G = weights["F"], weights["G"]
        _checks.shape("F", F, "N", "K")
        _checks.shape("G", G, len(F), "M")
        for name, axes in (("T", (len(F),)), ("decoder", G.shape[::-1]), ("bias", G.shape[1:])):
            if name in weights:
                _checks.shape(name, weights[name], *axes)
        if (empty := G.norm(dim=1) == 0).any():
            raise ValueError(f"G has a zero row (neuron {int(empty.nonzero()[0])}), whose spikes could not reset it")
        signed = bool((G < 0).any())
        if options.setdefault("inhibitory", not signed) and signed:
            raise ValueError("inhibitory=True needs G ≥ 0, but G has negative entries")
        # Built on the meta device, so that it draws nothing from torch's generator.
        layer = cls(
            F.shape[1], G.shape[1], len(F), bias=bias is not None, device="meta", dtype=place["dtype"], **options
        )
        state = {
            "forward_weight": F,
            "raw_encoder": G,
            "threshold": weights["T"],
            "bias": weights.get("bias", G.new_zeros(G.shape[1])),
            "encoder_floor": FLOOR * G.norm(dim=1),
            "signed": G.new_tensor(not layer.inhibitory),
        }
        if decoder is not None:
            state["fixed_decoder"] = weights["decoder"]
        layer.to_empty(device=place["device"]).load_state_dict(state)
        return layer

    @property
    def inhibitory(self) -> bool:
        """Whether G is kept non-negative."""
        return self._inhibitory

    @property
    def encoder(self) -> Tensor:
        """G, ``(N, M)``, derived from the parameter ``raw_encoder``."""
        _weights.refresh(self)
        weights = self._stored()
        return encoder_of(weights.raw_encoder, weights.encoder_floor, self.inhibitory)

    @property
    def decoder(self) -> Tensor:
        """D, ``(M, N)``."""
        return decoder_of(self.encoder, self._stored(), self._derivation())

    @property
    def connections(self) -> Tensor:
        """``(N, N)``: column j is what a spike of neuron j adds to each voltage, its own included."""
        encoder = self.encoder
        return -(encoder @ self.decoder + for_each_neuron(self, "spike_cost", encoder).diag())

    def forward(self, x: Tensor) -> Tensor:
        """The readout averaged from ``settle`` to ``duration``, starting at rest: ``(*, K) -> (*, M)``."""
        return self._shaped(self._run_trial(x, None).mean, x)

    def trial(self, x: Tensor, silenced: Tensor | None = None) -> Trial:
        """The readout and the rates of one and the same trial from rest.

        Args:
            x: ``(*, K)``.
            silenced: ``(N,)`` bool, the neurons that may not fire.
        """
        _weights.refresh(self)
        mean, rates = self._run_trial(x, silenced)
        return Trial(self._shaped(mean, x), self._shaped(rates, x))

    def rates(self, x: Tensor) -> Tensor:
        """Spikes a second from ``settle`` to ``duration``: ``(*, K) -> (*, N)``."""
        return self.trial(x).rates

    def optimum(self, x: Tensor) -> Tensor:
        """The exact solution of the layer's program, found without spikes: ``(*, K) -> (*, M)``."""
        _weights.refresh(self)
        weights = self._prepare(x)
        with _checks.full_precision(x.device):
            net = network_of(Layer(weights, self._derivation(), self._dynamics(self.duration)))
            wide = _checks.widest_dtype(x.device)  # or rounding in Fx - T could part two neurons that make an equality
            demand = self._rows(x, wide) @ weights.forward_weight.to(wide).T - weights.threshold
            own = own_values(self, "spike_cost", net.bias)
            cost = float(self.spike_cost) if own is None else own
            y = optimum.optimum(demand, net.encoder, net.decoder, net.bias, float(self.leak), cost)
        return self._shaped(y, x)

    def simulate(
        self,
        x: Tensor,
        state: AnyState | None = None,
        *,
        current: Any = None,
        silenced: Any = None,
        record: Iterable[str] = (),
    ) -> Run:
        """Step through a changing input, ``dt`` at a time. Gradients are always by surrogate.

        Args:
            x: ``(time, batch, K)``. The voltages are ``Fx - Gy``, so this is the signal itself, and not a current.
            state: where an earlier run ended. By default the layer starts at rest.
            current: injected into the voltages, in volts a second. It broadcasts to ``(time, batch, N)``.
            silenced: bool, the neurons that may not fire. It broadcasts likewise.
            record: which of "spikes", "voltage" and "events" to keep.
        """
        problem, wanted = self._problem(x, state, current, silenced), self._record(record)
        with _checks.full_precision(x.device):
            out = steps.steps(problem, wanted, self.surrogate, self.backend)
        return Run(self._as_result(out.readout, x), *self._after_run(out, problem.first, x.shape[0], wanted))

    def extra_repr(self) -> str:
        always = ("in_features", "out_features", "num_neurons", "leak", "jump", "gradient")
        return self._shown(always, if_set=("tolerance", "polish"))

    def _problem(self, x: Tensor, state: AnyState | None, current: Any, silenced: Any) -> StepsProblem:
        _checks.shape("x", x, "time", "batch", self.in_features)
        _weights.refresh(self)
        (length, batch, _), weights = x.shape, self._prepare(x)
        x = _checks.cast(x, weights.threshold.dtype)
        conditions = self._perturbed(self._conditions(x), x, current, silenced)
        layer = Layer(weights, self._derivation(), self._dynamics(length * self.dt))
        clock = Clock(length, start=0, delay=self.delay_steps)
        return StepsProblem(x, _centred(layer, conditions), self._start(state, batch, weights.bias), clock, conditions)

    def _run_trial(self, x: Tensor, silenced: Tensor | None) -> Averages:
        weights = self._prepare(x, silenced)
        accuracy = self._check_trial(weights.threshold.dtype)
        rows, window = self._rows(x, weights.threshold.dtype), Window(float(self.settle), float(self.duration))
        batch = trial_op.Batch(rows, self._keys(rows.shape[0]) if is_set(self.noise) else None)
        routing = trial_op.Routing(self.delay_steps, self.backend)
        how, dyn = self._derivation(), self._dynamics(self.duration)
        if accuracy.is_asked_for():  # each item is centred for its own jump, which the gradient takes for 0
            how = Derivation(how.inhibitory, how.jump, centered=False)
        args = trial_op.Arguments(batch, weights, how, dyn, window, routing, accuracy)
        with _checks.full_precision(x.device):
            is_one_op = self.gradient == "implicit" and self._is_plain()
            found = trial_op.trial(args) if is_one_op else self._trial_in_steps(args)
        if observing.is_observed(self):
            observing.tell(self, found.rates, self.duration - self.settle)
        return found

    def _trial_in_steps(self, args: trial_op.Arguments) -> Averages:
        x, conditions = args.batch.x, self._conditions(args.batch.x)
        problem = args.in_steps()._replace(layer=_centred(args.layer(), conditions), conditions=conditions)
        if self.gradient == "surrogate":
            out = steps.steps(problem, Record(), self.surrogate, self.backend)
            return Averages(out.mean, out.rates)
        out = steps.untracked_steps(problem, Record(), self.backend)
        if not transforms.differentiating():
            return Averages(out.mean, out.rates)
        costs: Any = problem.costs()  # in plain torch, the cost may differ from neuron to neuron
        layer = Layer(args.weights, args.how, args.dyn._replace(spike_cost=costs))
        return implicit.attach(Solved(out.mean, out.rates, out.rates[:, :0]), x, layer, args.curvature(), exact=False)

    def _check_options(self) -> None:
        _checks.number("leak", self.leak)
        super()._check_options()

    def _obstacle_to_accuracy(self) -> str | None:
        if self.leak == 0:
            return "leak=0, since a linear program's answer does not follow from the size of its demands"
        if self.fixed_decoder is not None:
            return "a fixed decoder, which sets the jumps itself"
        return super()._obstacle_to_accuracy()

    def _prepare(self, x: Tensor, silenced: Tensor | None = None) -> Weights:
        """Check the call, and give the weights in the dtype that it runs in."""
        self._check_options()
        weights = self._stored()
        _checks.real_input("x", x, self.in_features, weights.threshold.device)
        _checks.shape("forward_weight", weights.forward_weight, "num_neurons", self.in_features)
        dtype = _checks.working_dtype(x, weights.threshold)
        weights = Weights._make([_checks.cast(value, dtype) for value in weights])
        return weights if silenced is None else weights._replace(silenced=self._mask(silenced, x))

    def _stored(self) -> Weights:
        F, raw, floor = self.forward_weight, self.raw_encoder, self.encoder_floor
        return shapes.of_convex(Weights(F, raw, floor, self.threshold, self.bias, self.fixed_decoder, None))

    def _derivation(self) -> Derivation:
        return Derivation(self.inhibitory, float(self.jump), bool(self.centered))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Take over the saved layer's signs and decoder, without which its weights would mean something else."""
        if prefix + "fixed_decoder" in state_dict and self.fixed_decoder is None:
            self.fixed_decoder = self.raw_encoder.new_zeros(self.out_features, self.num_neurons)
        if prefix + "signed" in state_dict:
            self._inhibitory = not state_dict[prefix + "signed"]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
