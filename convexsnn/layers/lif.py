"""Discrete-time leaky integrate-and-fire layers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn._export import exportable
from convexsnn.kernels import backends
from convexsnn.kernels.lif_types import LIFOptions, LIFProblem
from convexsnn.kernels.reference.decay import parts as decay_parts
from convexsnn.ops.lif import lif
from convexsnn.surrogates import ArcTan, SpikeFunction

# With delays, each step's inputs are laid side by side for one product, unless that would take more entries than this.
_MOST_UNFOLDED = 2**24


@exportable
class LIFState(NamedTuple):
    """All that a ``LIF`` carries from one step to the next."""

    voltage: Tensor  # before the reset, (*, N); complex if the decay is
    spikes: Tensor  # (*, N)
    inputs: Tensor  # the last ones, still on the dendrites, (delays, *, K)

    def detach(self) -> "LIFState":
        """The same state without its autograd graph, for truncated backpropagation."""
        return LIFState(*(value.detach() for value in self))


class _Input(NamedTuple):
    """As ``LIFProblem`` begins."""

    x: Tensor
    weight: Tensor | None
    bias: Tensor | None


def _per_neuron(name: str, value: Any, neurons: int) -> Tensor:
    try:
        values = (
            value.detach().cpu()
            if isinstance(value, Tensor)
            else torch.tensor(value, dtype=torch.complex128, device="cpu")
        )
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number or one for each neuron, got {value!r}") from None
    if values.dim():
        _checks.shape(name, values, neurons)
    _checks.finite(**{name: values})
    return values.to(torch.complex128).expand(neurons)


class LIF(nn.Module):
    """A layer of neurons that fire ``s_t = [Re u_t > ϑ]``, where the voltage follows one of::

        hard reset   u_t = λ (1 - s_{t-1}) u_{t-1} + Σ_d W_d x_{t-d} + W_r s_{t-1}
        soft reset   u_t = λ (u_{t-1} - ϑ s_{t-1}) + Σ_d W_d x_{t-d} + W_r s_{t-1}

    Args:
        decay: λ, for all neurons or for each: from 0 to 1, or complex with ``|λ| ≤ 1``.
        threshold: ϑ, for all neurons or for each.
        reset: "hard" or "soft".
        recurrent: whether there is a W_r.
        detach_reset: keep the gradient out of the reset.
        delays: the longest dendritic delay d, in steps. Each delay from 1 to it has its own ``delay_weight``.
        learn_decay: train λ. It stays within the unit circle whatever the optimizer does.
        learn_threshold: train ϑ.
        bias: add a trained constant to the input.
        surrogate: the spike function, by default ``ArcTan()``.
        backend: "auto", "reference", "numba" or "triton".
    """

    delay_weight: nn.Parameter | None
    recurrent_weight: nn.Parameter | None
    bias: nn.Parameter | None
    raw_decay: Tensor
    phase: Tensor | None
    threshold: Tensor

    def __init__(
        self,
        in_features: int,
        num_neurons: int,
        *,
        decay: complex | Sequence[complex] | Tensor = 0.9,
        threshold: float | Sequence[float] | Tensor = 1.0,
        reset: str = "hard",
        recurrent: bool = False,
        detach_reset: bool = True,
        delays: int = 0,
        learn_decay: bool = False,
        learn_threshold: bool = False,
        bias: bool = False,
        surrogate: SpikeFunction | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        _checks.count("in_features", in_features)
        _checks.count("num_neurons", num_neurons)
        _checks.count("delays", delays, least=0)
        self.in_features, self.num_neurons, self.delays = int(in_features), int(num_neurons), int(delays)
        self.reset, self.detach_reset, self.backend = reset, detach_reset, backend
        self.surrogate = ArcTan() if surrogate is None else surrogate
        self._check_options()
        decays, thresholds = _per_neuron("decay", decay, num_neurons), _per_neuron("threshold", threshold, num_neurons)
        turns = (
            bool(decays.imag.any()) or isinstance(decay, complex) or (isinstance(decay, Tensor) and decay.is_complex())
        )
        if (decays.abs() > 1 + 1e-7).any() or (not turns and (decays.real < 0).any()):
            raise ValueError(f"decay must lie between 0 and 1, or be complex with |decay| ≤ 1; got {decay}")
        if thresholds.imag.any():
            raise ValueError("threshold must be real")

        def weights(wanted: Any, *shape: int) -> Any:
            return nn.Parameter(torch.empty(shape, device=device, dtype=dtype)) if wanted else None

        self.input_weight: nn.Parameter = weights(True, num_neurons, in_features)
        self.register_parameter("delay_weight", weights(delays, delays, num_neurons, in_features))
        self.register_parameter("recurrent_weight", weights(recurrent, num_neurons, num_neurons))
        self.register_parameter("bias", weights(bias, num_neurons))
        # |λ| and its angle are stored as real tensors, since Module.to would drop an imaginary part.
        constants = {
            "raw_decay": decays.abs(),
            "phase": decays.angle() if turns else None,
            "threshold": thresholds.real,
        }
        for name, value in constants.items():
            value = None if value is None else value.to(self.input_weight, copy=True).contiguous()
            if value is not None and (learn_threshold if name == "threshold" else learn_decay):
                self.register_parameter(name, nn.Parameter(value))
            else:
                self.register_buffer(name, value)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights with which neurons fire on inputs of unit scale, and on other layers' spikes."""
        spread = (self.in_features * (1 + self.delays)) ** -0.5
        for weight, size in ((self.input_weight, spread), (self.delay_weight, spread), (self.bias, 0.0)):
            if weight is not None:
                weight.normal_(0, size)
        if self.recurrent_weight is not None:
            self.recurrent_weight.normal_(0, 0.3 / math.sqrt(self.num_neurons))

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

    @property
    def decay(self) -> Tensor:
        """λ, ``(N,)``."""
        _weights.refresh(self)
        parts = decay_parts(self.raw_decay, self.phase, self.raw_decay.dtype)
        return parts[0] if self.phase is None else torch.complex(parts[0], parts[1])

    def forward(self, x: Tensor, state: LIFState | None = None) -> tuple[Tensor, LIFState]:
        """Spikes ``(time, *, N)`` for x ``(time, *, K)``, and the state to go on from. None starts at u = 0."""
        self._check_options()
        _checks.real_input("x", x, self.in_features, self.input_weight.device)
        if x.dim() < 2:
            raise ValueError(f"x must have shape (time, batch, {self.in_features}), got {tuple(x.shape)}")
        dtype = _checks.working_dtype(x, self.input_weight)
        result = _checks.promoted(x.dtype, self.input_weight.dtype)
        with _checks.full_precision(x.device):
            spikes, last = self._run(_checks.cast(x, dtype), state)
        return _checks.cast(spikes, result), last

    def extra_repr(self) -> str:
        return ", ".join(
            f"{name}={getattr(self, name)!r}" for name in ("in_features", "num_neurons", "reset", "recurrent", "delays")
        )

    def _check_options(self) -> None:
        _checks.choice("reset", self.reset, ("hard", "soft"))
        _checks.choice("backend", self.backend, backends.NAMES)
        backends.check_surrogate(self.backend, self.surrogate)

    def _run(self, x: Tensor, state: LIFState | None) -> tuple[Tensor, LIFState]:
        (steps, *batch, K), N, dtype = x.shape, self.num_neurons, x.dtype
        first = self._at_rest(x) if state is None and not steps else self._checked(state, x)
        if first is not None and not steps:
            return x @ self.input_weight.to(dtype).T, first

        def shaped(value: Tensor, *axes: int) -> Tensor:
            return value if len(batch) == 1 else value.reshape(axes)

        earlier = x.new_zeros(self.delays, *batch, K) if first is None else first.inputs
        items, (given, weight, bias), inputs = math.prod(batch), *self._input(x, earlier)
        re = im = s = None
        if first is not None:
            voltage, s = shaped(first.voltage, items, N), shaped(first.spikes, items, N)
            re, im = (voltage.real, voltage.imag) if voltage.is_complex() else (voltage, None)
        stored = (self.recurrent_weight, self.raw_decay, self.phase, self.threshold)
        given = shaped(given, steps, items, given.shape[-1])
        neurons = LIFProblem._make(
            [given, *(_checks.cast(value, dtype) for value in (weight, bias, *stored)), re, im, s]
        )
        reset = LIFOptions(hard=self.reset == "hard", detached=bool(self.detach_reset))
        out = lif(neurons, reset, self.surrogate, self.backend)
        voltage = out.last_re if neurons.phase is None else torch.complex(out.last_re, out.last_im)
        last = LIFState(shaped(voltage, *batch, N), shaped(out.last_s, *batch, N), inputs)
        return shaped(out.spikes, steps, *batch, N), last

    def _input(self, x: Tensor, earlier: Tensor) -> tuple[_Input, Tensor]:
        """With the delays taken care of. Also returns the inputs that the next call needs."""
        if self.delay_weight is None:
            return _Input(x, self.input_weight, self.bias), earlier
        steps, line = x.shape[0], torch.cat([earlier, x])
        # By age, oldest first, as the line has them.
        weights = torch.cat([self.delay_weight.flip(0), self.input_weight[None]]).to(x.dtype)
        if 0 < x.numel() * len(weights) <= _MOST_UNFOLDED:
            # Not Tensor.unfold, whose gradient warns under vmap.
            by_age = nn.functional.unfold(line.reshape(1, len(line), -1), (len(weights), 1))
            windows = by_age.reshape(len(weights), *x.shape).movedim(0, -2).flatten(-2)
            return _Input(windows, weights.transpose(0, 1).flatten(1), self.bias), line[steps:].clone()
        current = nn.functional.linear(x, weights[-1], _checks.cast(self.bias, x.dtype))
        for first in range(self.delays):
            current = current + line[first : first + steps] @ weights[first].T
        return _Input(current, None, None), line[steps:].clone()

    def _at_rest(self, x: Tensor) -> LIFState:
        spikes = x.new_zeros(*x.shape[1:-1], self.num_neurons)
        voltage = spikes.clone() if self.phase is None else torch.complex(spikes, spikes)
        return LIFState(voltage, spikes, x.new_zeros(self.delays, *x.shape[1:]))

    def _checked(self, state: LIFState | None, x: Tensor) -> LIFState | None:
        """The state in the dtype and on the device of x."""
        if state is None:
            return None
        if not isinstance(state, LIFState):
            raise ValueError(f"state must be the state of an earlier call, got {type(state).__name__}")
        _, *batch, K = x.shape
        _checks.shape("state.voltage", state.voltage, *batch, self.num_neurons)
        _checks.shape("state.spikes", state.spikes, *batch, self.num_neurons)
        _checks.shape("state.inputs", state.inputs, self.delays, *batch, K)
        turns = self.phase is not None
        if state.voltage.is_complex() != turns:
            raise ValueError("state.voltage must be complex if the decay is, and real otherwise")
        complex_dtype = torch.complex128 if x.dtype == torch.float64 else torch.complex64
        voltage = _checks.moved(state.voltage, x, complex_dtype if turns else None)
        return LIFState(voltage, _checks.moved(state.spikes, x), _checks.moved(state.inputs, x))
