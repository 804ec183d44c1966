"""A spike-coding network that is a dynamical system (Boerlin, Machens and Denève, 2013)."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn.kernels.convex.reference.network import AS_GIVEN, CENTER
from convexsnn.kernels.convex.steps_types import Clock, StepsProblem, StepsResult
from convexsnn.kernels.convex.types import Layer, Weights
from convexsnn.kernels.types import AnyState, State
from convexsnn.layers import _code
from convexsnn.layers._stepped import SteppedLayer, for_each_neuron, is_set
from convexsnn.layers.convex import Run
from convexsnn.layers.pieces import Pieces
from convexsnn.ops import recurrence, shapes, steps, transforms
from convexsnn.ops.pieces import ThroughPieces
from convexsnn.surrogates import Competitive, SpikeFunction

# Noise brings opposed neurons to threshold together, and they would then trade spikes without end. So thresholds rise
# by about the highest noise among like-tuned neurons, and a small spike cost ends the trades that remain. More of
# either leaves a gap in which the readout lags, and less wastes spikes. Both are in standard deviations.
_NOISE_ROOM = 2.0
_NOISE_COST = 0.01
# At exactly half a jump, a spike can leave the error as large as it was, and float32 then lets a few neurons pass it
# round for ever, about once in ten million spikes. It is in jumps.
_ROUNDING_ROOM = 0.005
_SHORTEST_RUN = 1000  # steps that the budget allows for in any case, so that one large input does not exhaust it
_LAG = 3.0  # jumps by which the readout may trail z before that counts as saturation. It is ten times the usual error.


class _Discrete(NamedTuple):
    """``z[t] = transition @ z[t - 1] + gain @ u[t]``, in the widest dtype."""

    transition: Tensor
    gain: Tensor


def discretised(A: Tensor, B: Tensor, dt: float) -> _Discrete:
    """Exactly, for an input that is held through each step."""
    top = torch.cat([A, B], dim=1).to(_checks.widest_dtype(A.device))
    whole = torch.linalg.matrix_exp(dt * nn.functional.pad(top, (0, 0, 0, B.shape[1])))
    return _Discrete(*whole[: len(A)].split([len(A), B.shape[1]], dim=1))


class DynamicSNN(SteppedLayer):
    """A spiking network whose readout y follows ``dz/dt = Az + Bu``.

    Its voltages are ``V = Ge``, where e is its own error ``z - y``. A spike moves y by ``jump`` along the neuron's
    direction, which takes as much from e. The readout is fed back, so that ``de/dt = -λe + (A + λ) y + Bu - Ds``.
    Each option is an attribute that may be changed. Those not named here are as for ``ConvexSNN``.

    Args:
        A: ``(M, M)``, an array or a tensor. It becomes a parameter, as does B.
        B: ``(M, K)``.
        num_neurons: at least 2M.
        jump: the size of a spike. The error is about a third of it in each dimension.
        leak: λ. A lower one takes fewer spikes to hold a value.
        threshold: a number or N of them. By default the layer chooses: half a reset, and more with noise or a
            delay, so that opposed neurons do not answer each other. With noise it then adds a small spike cost too.
            Assign None to let it choose again.
        scale: the unit of each dimension of z, in which ``jump``, ``threshold`` and ``noise`` are given. It is 1 by
            default, and is kept as a buffer.
        directions: ``(N, M)``, with rows of any length that point in all directions. It is kept as a buffer of unit
            rows, and sets ``num_neurons``. By default they are spread at random, or with a ``delay`` along the
            axes.
        num_pieces: with any, it has the module ``pieces``, which adds a nonlinear ``f(z, u)`` to ``dz/dt``, by
            Euler's method. A ``DynamicsRule`` adds them by itself.
        max_spikes: the most that one item may fire for each second simulated. A run counts as 1,000 steps at least.
        gradient: "implicit" differentiates the readout as the system itself, along the path that the spikes
                took. "surrogate" goes back through the spikes, as the gradients of spikes and voltages always do.
    """

    OPTIONS = (
        "jump",
        "leak",
        "dt",
        "spike_cost",
        "noise",
        "delay",
        "refractory",
        "spikes_per_step",
        "max_spikes",
        "gradient",
        "surrogate",
        "backend",
    )
    stateful = True  # see Stack
    directions: Tensor
    scale: Tensor

    def __init__(
        self,
        A: Any,
        B: Any,
        num_neurons: int = 100,
        jump: float = 0.01,
        leak: float = 1.0,
        dt: float = 1e-3,
        *,
        threshold: Any = None,
        scale: Any = 1.0,
        directions: Any = None,
        num_pieces: int = 0,
        spike_cost: Any = 0.0,
        noise: Any = 0.0,
        delay: float = 0.0,
        refractory: float = 0.0,
        spikes_per_step: int | None = None,
        max_spikes: int = 1_000_000,
        gradient: str = "implicit",
        surrogate: SpikeFunction | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        _checks.floating(dtype)
        system, place = _checks.weights({"A": A, "B": B}, {"device": device, "dtype": dtype}, required=2)
        _checks.shape("A", system["A"], "M", "M")
        _checks.shape("A", system["A"], *[len(system["A"])] * 2)
        _checks.shape("B", system["B"], len(system["A"]), "K")
        if not system["B"].numel():
            raise ValueError("A and B must not be empty. For a system with no input, give B one column of zeros.")
        self.out_features, self.in_features = system["B"].shape
        self.A = nn.Parameter(system["A"].clone())
        self.B = nn.Parameter(system["B"].clone())
        self.register_buffer("scale", self._units(scale).to(**place))
        self.register_buffer("directions", self._unit_rows(directions, num_neurons, turned=not delay).to(**place))
        self.num_neurons = len(self.directions)
        _checks.count("num_pieces", num_pieces, least=0)
        self.pieces = Pieces(num_pieces, self.in_features, self.scale) if num_pieces else None
        self.jump = jump
        self.leak = leak
        self.dt = dt
        self.threshold = threshold
        self.spike_cost = spike_cost
        self.noise = noise
        self.delay = delay
        self.refractory = refractory
        self.spikes_per_step = spikes_per_step
        self.max_spikes = max_spikes
        self.gradient = gradient
        self.surrogate = Competitive() if surrogate is None else surrogate
        self.backend = backend
        self._check_options()

    def _units(self, scale: Any) -> Tensor:
        units = _checks.as_tensor("scale", scale)
        if units.dim():
            _checks.shape("scale, unless it is a number,", units, self.out_features)
        if not ((units > 0) & units.isfinite()).all():
            raise ValueError(f"scale must be finite and positive, got {units.tolist()}")
        return units.expand(self.out_features).clone()

    def _unit_rows(self, directions: Any, neurons: int, turned: bool) -> Tensor:
        if directions is None:
            _checks.count("num_neurons, with two for each dimension,", neurons, least=2 * self.out_features)
            return _code.spread_directions(int(neurons), self.out_features, turned)
        rows = _checks.as_tensor("directions", directions)
        _checks.shape("directions", rows, "N", self.out_features)
        _checks.finite(directions=rows)
        lengths = rows.norm(dim=1, keepdim=True)
        if not len(rows) or not lengths.all():
            raise ValueError("directions must have a row for each neuron, and none of them may be zero")
        return rows / lengths

    @property
    def threshold(self) -> Tensor:
        """``(N,)``: the voltage above which each neuron fires, as given or as the layer chooses it."""
        return self._thresholds(self.directions)

    @threshold.setter
    def threshold(self, value: Any) -> None:
        self.given_threshold = value

    @property
    def encoder(self) -> Tensor:
        """G, ``(N, M)``."""
        return self.directions / self.scale

    @property
    def decoder(self) -> Tensor:
        """D, ``(M, N)``."""
        return self.jump * (self.directions * self.scale).T

    @property
    def connections(self) -> Tensor:
        """``(N, N)``, the fast ones: column j is what a spike of neuron j adds to each voltage, its own included."""
        return -(self._fading() * self.encoder @ self.decoder + self._costs(self.directions).diag())

    @property
    def forward_weight(self) -> Tensor:
        """``(N, K)``: the current from each input, in volts a second. It tends to GB as dt shrinks."""
        return self.encoder @ (self._system().gain / self.dt).to(self.directions)

    @property
    def feedback_weight(self) -> Tensor:
        """``(N, M)``: the same from the readout, which tends to G(A + λ). Times D, it gives the slow connections."""
        return self.encoder @ (self._feedback(self._system(), self.directions.dtype) / self.dt).to(self.directions)

    def state_at(self, z: Any) -> State:
        """The state in which the readout is z, ``(M,)`` or ``(batch, M)``, and has no error."""
        z = z if isinstance(z, Tensor) else _checks.as_tensor("z", z)
        z = _checks.moved(z[None] if z.dim() == 1 else z, self.directions)
        _checks.shape("z", z, "batch", self.out_features)
        pending = z.new_zeros(len(z), self.delay_steps, self.num_neurons)
        return State(z, z.new_zeros(len(z), self.num_neurons), pending, self._keys(len(z)))

    def forward(self, u: Tensor, state: AnyState | None = None) -> tuple[Tensor, AnyState]:
        """The readout and the state of ``simulate``."""
        run = self.simulate(u, state)
        return run.readout, run.state

    def simulate(
        self,
        u: Tensor,
        state: AnyState | None = None,
        *,
        current: Any = None,
        silenced: Any = None,
        record: Iterable[str] = (),
    ) -> Run:
        """``readout[t]`` is z after the input ``u[t]`` has acted for one step. See ``ConvexSNN.simulate``.

        Args:
            u: ``(time, batch, K)``.
            state: where an earlier run ended, or from ``state_at``. By default z starts at 0.
        """
        wanted = self._record(record)
        with _checks.full_precision(self.directions.device):
            system = self._system()
            problem = self._problem(u, state, current, silenced, system)
            if self.gradient == "surrogate" or wanted.spikes or wanted.voltage:
                out = steps.steps(problem, wanted, self.surrogate, self.backend)
            else:
                out = steps.untracked_steps(problem, wanted, self.backend)
            if self.gradient == "implicit" and transforms.differentiating() and u.shape[0]:
                out = self._with_implicit_gradient(out, problem, system)
        return Run(self._as_result(out.readout, u), *self._after_run(out, problem.first, u.shape[0], wanted))

    def extra_repr(self) -> str:
        return self._shown(("in_features", "out_features", "num_neurons", "jump", "leak", "dt"))

    def _weight(self) -> Tensor:
        return self.directions

    def _budget(self, time: float) -> float:
        return float(min(self.max_spikes * max(_SHORTEST_RUN * self.dt, time), 2.0**62))

    def _check_options(self) -> None:
        _checks.number("leak", self.leak)
        if self.given_threshold is not None:
            self._check_for_each_neuron("threshold", self.given_threshold)
        super()._check_options()

    def _system(self) -> _Discrete:
        _checks.number("dt", self.dt, positive=True)
        _weights.refresh(self)
        M, K, like = self.out_features, self.in_features, self.directions
        shapes.exactly("directions", like, (self.num_neurons, M), like, "num_neurons")
        shapes.exactly("scale", self.scale, (M,), like, "directions")
        A, B = shapes.exactly("A", self.A, (M, M), like, "directions"), shapes.exactly("B", self.B, (M, K), like, "A")
        return discretised(A, B, float(self.dt))

    def _feedback(self, system: _Discrete, dtype: torch.dtype) -> Tensor:
        """What makes up for the leak, as a run in that dtype rounds it, and then moves z on by a step."""
        transition = system.transition
        decay = transition.new_full((len(transition),), math.exp(-self.leak * self.dt))
        return transition - decay.to(dtype).diag()

    def _fading(self) -> float:
        """A spike arrives as large as its part of the readout then is. At full size, opposed neurons would drift up."""
        return math.exp(-self.leak * self.delay_steps * self.dt)

    def _costs(self, like: Tensor) -> Tensor:
        """With what keeps a neuron's own reset whole, since that is not late."""
        costs = for_each_neuron(self, "spike_cost", like) + (1 - self._fading()) * self.jump
        if self.given_threshold is None and is_set(self.noise):
            costs = costs + _NOISE_COST * for_each_neuron(self, "noise", like)
        return costs

    def _thresholds(self, directions: Tensor) -> Tensor:
        if self.given_threshold is not None:
            return for_each_neuron(self, "given_threshold", directions)
        threshold = CENTER * (self.jump + for_each_neuron(self, "spike_cost", directions))
        if self.out_features > 1:  # in one dimension, opposed neurons round alike
            threshold = threshold + _ROUNDING_ROOM * self.jump
        if is_set(self.noise):
            threshold = threshold + _NOISE_ROOM * for_each_neuron(self, "noise", directions)
        if self._stagger():
            threshold = threshold + self._stagger() * _code.overlap_with_earlier(directions)
        return threshold

    def _stagger(self) -> float:
        """How far one neuron can move the readout before the others hear of it, if they can fire meanwhile."""
        if self.spikes_per_step == 1 and self.delay_steps == 1:
            return 0.0
        return self.jump * math.ceil(self.delay_steps / max(self._whole_steps(self.refractory), 1))

    def _problem(
        self, u: Tensor, state: AnyState | None, current: Any, silenced: Any, system: _Discrete | None = None
    ) -> StepsProblem:
        self._check_options()
        _checks.shape("u", u, "time", "batch", self.in_features)
        _checks.real_input("u", u, self.in_features, self.directions.device)
        system, dtype = system or self._system(), _checks.working_dtype(u, self.directions)
        u, directions, scale = (_checks.cast(value, dtype) for value in (u, self.directions, self.scale))
        (length, batch, _), fading, encoder = u.shape, self._fading(), directions / scale
        weights = Weights(
            forward_weight=encoder @ system.gain.to(dtype),
            raw_encoder=fading * encoder,
            encoder_floor=u.new_zeros(self.num_neurons),
            threshold=self._thresholds(directions),
            bias=u.new_zeros(self.out_features),
            fixed_decoder=self.jump * (directions * scale).T,
            silenced=None,
        )
        dyn = self._dynamics(length * self.dt)._replace(spike_cost=0.0)
        conditions = self._conditions(u)._replace(
            own_cost=self._costs(u)[None, None],
            feedback=(self._feedback(system, dtype) / fading).to(dtype),
            pieces=None if self.pieces is None else self.pieces._table(self.dt / fading, dtype),
            slack=self._slack(),
        )
        first, clock = self._start(state, batch, weights.bias), Clock(length, start=0, delay=self.delay_steps)
        return StepsProblem(
            u, Layer(weights, AS_GIVEN, dyn), first, clock, self._perturbed(conditions, u, current, silenced)
        )

    def _slack(self) -> float:
        """How far a neuron may fall behind. With a delay, it is until about its last reserve has joined in."""
        reserves = _code.usual_overlap(self.num_neurons, self.out_features)
        return _LAG * self.jump + self._stagger() * reserves

    def _with_implicit_gradient(self, out: StepsResult, problem: StepsProblem, system: _Discrete) -> StepsResult:
        """A change of a weight, u or the first readout moves the readout as it moves z. Each change has the value 0."""

        def change(value: Tensor) -> Tensor:
            return value - value.detach()

        readout, wide = out.readout.detach(), system.transition.dtype
        first = torch.zeros_like(readout[0]) if problem.first.readout is None else problem.first.readout
        earlier = torch.cat([first[None], readout[:-1]]).to(wide)
        pushes = earlier @ system.transition.T + problem.x.to(wide) @ system.gain.T
        if (current := problem.conditions.current) is not None:  # as far as it lies along the code
            span = problem.layer.dyn.span(self.dt)
            pushes = pushes + span * current.to(wide) @ torch.linalg.pinv(self.encoder.to(wide)).T
        if (pieces := problem.conditions.pieces) is None:
            moved = recurrence.accumulated(change(pushes), system.transition).to(readout.dtype)
        else:
            along = earlier.to(readout.dtype), problem.x, self._fading() * pieces, system.transition.detach()
            moved = ThroughPieces.apply(pushes, *along).to(readout.dtype)
        return out._replace(
            readout=readout + moved,
            last_readout=out.last_readout.detach() + moved[-1],
            last_inhibition=out.last_inhibition.detach(),
            last_pending=out.last_pending.detach(),
        )
