"""Discrete-time leaky integrate-and-fire layers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn._export import exportable
from convexsnn.layers._discrete import RECURRENT_GAIN
from convexsnn.layers._leaky import LeakyLayer, Learned, PerNeuron
from convexsnn.layers.adaptation import Adaptation
from convexsnn.layers.records import NeuronRun, NeuronState
from convexsnn.ops import population
from convexsnn.ops.neurons import Input
from convexsnn.surrogates import SpikeFunction

# With delays, each step's inputs are laid side by side for one product, unless that would take more entries than this.
_MOST_UNFOLDED = 2**24
_SLOWEST_SCALED = 0.999  # decay, in the first weights of neurons that adapt: a learned one may have reached 1


@exportable
class LIFState(NamedTuple):
    """All that a ``LIF`` with neither a synapse nor adaptation carries from one step to the next."""

    voltage: Tensor  # before the reset, (*, N); complex if the decay is
    spikes: Tensor  # (*, N)
    inputs: Tensor  # the last ones, still on the dendrites, (delays, *, K)

    def detach(self) -> "LIFState":
        """The same state without its autograd graph, for truncated backpropagation."""
        return LIFState(*(value.detach() for value in self))


class LIF(LeakyLayer):
    """A layer of neurons that fire ``s_t = [Re u_t > ϑ]``. With ``I_t = Σ_d W_d x_{t-d} + W_r s_{t-1}``::

        reset="hard"       u_t = λ (1 - s_{t-1}) u_{t-1} + I_t
        reset="soft"       u_t = λ (u_{t-1} - ϑ s_{t-1}) + I_t
        reset="subtract"   u_t = λ u_{t-1} - ϑ s_{t-1} + I_t
        reset="none"       u_t = λ u_{t-1} + I_t

    A synapse puts ``c_t = κ c_{t-1} + I_t`` in the place of I_t. Adaptation puts ``(1 - λ)(I_t - w_t)`` there, or
    ``(1 - λ)(c_t - w_t)``. With either, the state is a ``NeuronState``.

    Args:
        decay: λ, for all neurons or for each: from 0 to 1, which is no leak, or complex with ``|λ| ≤ 1``.
        threshold: ϑ, for all neurons or for each.
        reset: see above.
        reset_voltage: where a hard reset puts the voltage, if not at 0.
        synapse: κ, from 0 to 1, for all neurons or for each.
        adaptation: True, or an ``Adaptation`` with other ranges.
        recurrent: whether there is a W_r.
        detach_reset: keep the gradient out of the reset.
        delays: the longest dendritic delay d, in steps. Each delay from 1 to it has its own ``delay_weight``.
        learn_decay: train λ. It stays within the unit circle whatever the optimizer does.
        learn_threshold: train ϑ.
        learn_synapse: train κ, which stays between 0 and 1.
        learn_adaptation: train the constants of adaptation, which stay within their ranges.
        bias: add a trained constant to the input.
        surrogate: the spike function, by default ``ArcTan()``.
        checkpoint_every: keep the state only every so many steps, and compute the rest again on the way back.
        backend: "auto", "reference", "numba" or "triton".
    """

    input_weight: nn.Parameter
    delay_weight: nn.Parameter | None
    recurrent_weight: nn.Parameter | None
    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        num_neurons: int,
        *,
        decay: complex | Sequence[complex] | Tensor = 0.9,
        threshold: PerNeuron = 1.0,
        reset: str = "hard",
        reset_voltage: PerNeuron | None = None,
        synapse: PerNeuron | None = None,
        adaptation: bool | Adaptation = False,
        recurrent: bool = False,
        detach_reset: bool = True,
        delays: int = 0,
        learn_decay: bool = False,
        learn_threshold: bool = False,
        learn_synapse: bool = False,
        learn_adaptation: bool = True,
        bias: bool = False,
        surrogate: SpikeFunction | None = None,
        checkpoint_every: int | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.count("in_features", in_features)
        _checks.count("num_neurons", num_neurons)
        _checks.count("delays", delays, least=0)
        if threshold is None:
            raise ValueError("threshold must be a number or one for each neuron: a Readout has none")
        super().__init__(reset, detach_reset, surrogate, backend, checkpoint_every)
        self.in_features, self.num_neurons, self.delays = int(in_features), int(num_neurons), int(delays)
        place = {"device": device, "dtype": dtype}
        self._add_weight("input_weight", True, (num_neurons, in_features), **place)
        self._add_weight("delay_weight", delays, (delays, num_neurons, in_features), **place)
        self._add_weight("recurrent_weight", recurrent, (num_neurons, num_neurons), **place)
        self._add_weight("bias", bias, (num_neurons,), **place)
        self._set_constants(
            torch.empty(num_neurons, device=device, dtype=dtype),
            Learned(learn_decay, learn_threshold, learn_synapse, learn_adaptation),
            decay=decay,
            threshold=threshold,
            synapse=synapse,
            adaptation=adaptation,
            reset_voltage=reset_voltage,
        )
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights with which neurons fire on inputs of unit scale, and on other layers' spikes."""
        spread = (self.in_features * (1 + self.delays)) ** -0.5
        for weight, size in ((self.input_weight, spread), (self.delay_weight, spread), (self.bias, 0.0)):
            if weight is not None:
                weight.normal_(0, size)
        for weight in (self.input_weight, self.delay_weight):
            if weight is not None and self.average:  # then white noise of unit size gives a voltage of unit size
                decay = self.decay[:, None].clamp(max=_SLOWEST_SCALED)
                weight.mul_(((1 + decay) / (1 - decay)).sqrt())
        if self.recurrent_weight is not None:
            self.recurrent_weight.normal_(0, RECURRENT_GAIN / math.sqrt(self.num_neurons))

    @classmethod
    def from_weights(
        cls, input_weight: Any, recurrent_weight: Any = None, *, delay_weight: Any = None, **options: Any
    ) -> "LIF":
        """A layer with copies of W_0 ``(N, K)``, W_r ``(N, N)`` and W_1… ``(delays, N, K)``, in their dtype."""
        given = {"input_weight": input_weight, "recurrent_weight": recurrent_weight, "delay_weight": delay_weight}
        weights, place = _checks.weights(given, options, required=1)
        _checks.shape("input_weight", weights["input_weight"], "N", "K")
        N, K = weights["input_weight"].shape
        for name, axes in (("recurrent_weight", (N, N)), ("delay_weight", ("delays", N, K))):
            if name in weights:
                _checks.shape(name, weights[name], *axes)
        implied: dict[str, Any] = {
            "recurrent": "recurrent_weight" in weights,
            "delays": len(weights.get("delay_weight", ())),
        }
        for name, value in implied.items():
            if options.pop(name, value) != value:
                raise ValueError(f"{name} follows from the weights given, which make it {value}")
        with torch.random.fork_rng(devices=[]):
            layer = cls(K, N, **implied, dtype=place["dtype"], device="cpu", **options).to(place["device"])
        layer.load_state_dict(weights, strict=False)
        return layer

    @property
    def recurrent(self) -> bool:
        return self.recurrent_weight is not None

    def forward(self, x: Tensor, state: LIFState | NeuronState | None = None) -> tuple[Tensor, Any]:
        """Spikes ``(time, *, N)`` for x ``(time, *, K)``, and the state to go on from. None starts at u = 0."""
        run = self._simulate(x, state, ())
        return run.spikes, run.state

    def extra_repr(self) -> str:
        sizes = (f"{name}={getattr(self, name)!r}" for name in ("in_features", "num_neurons", "recurrent", "delays"))
        return ", ".join([*sizes, *self._dynamics_shown()])

    def _simulate(self, x: Tensor, state: Any, record: tuple[str, ...]) -> NeuronRun:
        self._check_options()
        weight = self.input_weight
        _checks.sequence_input("x", x, self.in_features, weight.device)
        _checks.shape("input_weight", weight, "num_neurons", self.in_features)
        result = _checks.promoted(x.dtype, weight.dtype)
        with _checks.full_precision(x.device):
            x = _checks.cast(x, _checks.working_dtype(x, weight))
            given, inputs = self._input(x, weight, self._earlier_inputs(state, x))
            run = self._run(given, self.bias, state, record, tuple(x.shape[1:-1]), (weight.shape[0],))
        last = run.state
        if last.current is None and last.adaptation is None:
            last = LIFState(last.voltage, last.spikes, inputs)
        else:
            last = last._replace(inputs=inputs)
        return NeuronRun(_checks.cast(run.spikes, result), last, run.voltage, run.current, run.adaptation)

    def _earlier_inputs(self, state: Any, x: Tensor) -> Tensor:
        shape = (self.delays, *x.shape[1:])
        if state is not None and not isinstance(state, (LIFState, NeuronState)):
            raise ValueError(f"state must be the state of an earlier call, got {type(state).__name__}")
        if state is None or (state.inputs is None and not self.delays):
            return x.new_zeros(shape)
        inputs: Any = state.inputs
        if not isinstance(inputs, Tensor) or inputs.shape != shape:
            _checks.shape("state.voltage", state.voltage, *x.shape[1:-1], self.num_neurons)  # the plainer cause, first
            _checks.shape("state.inputs", inputs, *shape)
        return _checks.moved(inputs, x)

    def _input(self, x: Tensor, weight: Tensor, earlier: Tensor) -> tuple[Input, Tensor]:
        """With the delays taken care of. Also returns the inputs that the next call needs."""
        steps, recurrent = x.shape[0], self.recurrent_weight
        if self.delay_weight is None or not steps:
            return Input(x, weight, recurrent), earlier
        _checks.shape("delay_weight, to match input_weight,", self.delay_weight, self.delays, *weight.shape)
        line = torch.cat([earlier, x])
        # By age, oldest first, as the line has them.
        weights = [value.to(x.dtype) for value in (*self.delay_weight.unbind()[::-1], weight)]
        if 0 < x.numel() * len(weights) <= _MOST_UNFOLDED and not population.to_onnx():  # which unfolds wrongly
            # Not Tensor.unfold, whose gradient warns under vmap.
            by_age = nn.functional.unfold(line.reshape(1, len(line), -1), (len(weights), 1))
            windows = by_age.reshape(len(weights), *x.shape).movedim(0, -2).flatten(-2)
            return Input(windows, torch.cat(weights, dim=1), recurrent), line[steps:].clone()
        current = x @ weights[-1].T
        for first in range(self.delays):
            current = current + line[first : first + steps] @ weights[first].T
        return Input(current, recurrent_weight=recurrent), line[steps:].clone()
