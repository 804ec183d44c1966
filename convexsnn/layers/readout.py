"""A layer that turns spikes into numbers."""

from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.layers._leaky import LeakyLayer, Learned, PerNeuron
from convexsnn.layers.records import NeuronRun, NeuronState
from convexsnn.ops.neurons import Input


class Readout(LeakyLayer):
    """Leaky integrators that do not fire: ``u_t = λ u_{t-1} + (1 - λ)(W x_t + b)``. The output is u.

    Args:
        decay: λ, for all outputs or for each. At 0 this is a linear layer.
        average: with False the input is not scaled by 1 - λ, so that ``decay=1`` sums it.
        synapse: κ of a synaptic current, as for ``LIF``.
        learn_decay: train λ, which stays between 0 and 1. ``learn_synapse`` does the same for κ.
        bias: whether there is a b. It starts at 0.
        checkpoint_every: as for ``LIF``.
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        decay: PerNeuron = 0.9,
        *,
        average: bool = True,
        synapse: PerNeuron | None = None,
        learn_decay: bool = False,
        learn_synapse: bool = False,
        bias: bool = True,
        checkpoint_every: int | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        _checks.count("in_features", in_features)
        _checks.count("out_features", out_features)
        _checks.floating(dtype)
        super().__init__("none", True, None, backend, checkpoint_every)
        self.in_features, self.out_features = int(in_features), int(out_features)
        like = torch.empty(out_features, device=device, dtype=dtype)
        self.input_weight = nn.Parameter(like.new_empty(out_features, in_features))
        self.register_parameter("bias", nn.Parameter(torch.empty_like(like)) if bias else None)
        learned = Learned(decay=learn_decay, synapse=learn_synapse)
        self._set_constants(like, learned, decay=decay, synapse=synapse, average=average)
        if self.phase is not None:
            raise ValueError(f"decay must be real, got {decay}")
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw weights as ``nn.Linear`` does."""
        reach = self.in_features**-0.5
        self.input_weight.uniform_(-reach, reach)
        if self.bias is not None:
            self.bias.zero_()

    def forward(self, x: Tensor, state: NeuronState | None = None) -> tuple[Tensor, NeuronState]:
        """u ``(time, *, out_features)`` for x ``(time, *, in_features)``, and the state to go on from."""
        run = self._simulate(x, state, ())
        return run.voltage, run.state

    def extra_repr(self) -> str:
        options = (f"{name}={getattr(self, name)!r}" for name in ("in_features", "out_features", "average"))
        return ", ".join([*options, *self._dynamics_shown()])

    def _simulate(self, x: Tensor, state: Any, record: tuple[str, ...]) -> NeuronRun:
        self._check_options()
        weight = self.input_weight
        _checks.sequence_input("x", x, self.in_features, weight.device)
        _checks.shape("input_weight", weight, "out_features", self.in_features)
        with _checks.full_precision(x.device):
            given = Input(_checks.cast(x, _checks.working_dtype(x, weight)), weight)
            run = self._run(given, self.bias, state, record, tuple(x.shape[1:-1]), (weight.shape[0],))
        return run._replace(voltage=_checks.cast(run.voltage, _checks.promoted(x.dtype, weight.dtype)))
