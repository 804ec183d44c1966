"""Local rules that move each neuron's boundary onto the target function."""

from functools import partial

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn._distributed import gather_rows, sum_over_ranks
from convexsnn.kernels import backends
from convexsnn.kernels.convex.boundary_types import SAMPLES, Learner, Pace, Samples, sum_columns
from convexsnn.kernels.convex.types import Derivation, Dynamics, Layer, Weights
from convexsnn.kernels.status import NOT_FINITE
from convexsnn.layers import ConvexSNN, DaleSNN
from convexsnn.layers._pairs import pair_of
from convexsnn.layers._stepped import own_values
from convexsnn.ops import deferred, shapes
from convexsnn.plasticity._rule import LocalRule, Schedule, value_at

_DEFAULTS = {"balanced": (0.3, 0.01), "paper": (1e-3, 0.0)}
_LEAST_COST = 1e-20  # which stands in for 0
_BLOCK = 64  # samples whose sequential updates are solved at once


def _explain_target(target: Tensor, code: int, item: int) -> None:
    _checks.finite(target=target)


def _rows(value: Tensor, like: Tensor, dtype: torch.dtype) -> Tensor:
    return _checks.moved(value if value.dim() == 2 else value.reshape(-1, value.shape[-1]), like, dtype)


def _convex_errors(layer: ConvexSNN, samples: Samples) -> tuple[Samples, Layer]:
    """What the kernel takes, to sum each neuron's ``F_i·x - T_i - G_i·target - μ r_i``."""
    stored = (layer.forward_weight, layer.raw_encoder, layer.encoder_floor, layer.threshold, layer.bias)
    weights = shapes.of_convex(Weights._make([*(_checks.cast(value, samples.x.dtype) for value in stored), None, None]))
    _checks.shape("raw_encoder", weights.raw_encoder, layer.num_neurons, layer.out_features)
    cost = layer.spike_cost
    if (own := own_values(layer, "spike_cost", samples.x)) is not None:  # the kernel reads only μr, and whether r > 0
        samples, cost = samples._replace(rates=samples.rates * own.clamp(min=_LEAST_COST)), 1.0
    dyn = Dynamics(float(layer.leak), float(cost), noise=0.0, dt=0.0, max_spikes=0.0)
    return samples, Layer(weights, Derivation(layer.inhibitory, float(layer.jump), centered=False), dyn)


def _dale_errors(layer: DaleSNN, samples: Samples) -> tuple[Samples, Layer]:
    """The same sum is of ``gain_i (y - target)`` if F and T are 0, G holds the gains, and the target is less y."""
    like, outputs = samples.x, layer.out_features
    gains = torch.block_diag(*[pair_of(layer).error_gains(like)[:, None]] * outputs)
    nothing = like.new_zeros(layer.num_neurons)
    no_weights = like.new_zeros(layer.num_neurons, layer.in_features)
    weights = Weights(no_weights, gains, nothing, nothing, like.new_zeros(outputs), None, None)
    dyn = Dynamics(float(layer.leak), spike_cost=0.0, noise=0.0, dt=0.0, max_spikes=0.0)
    shortfall = samples.target - samples.readout.nan_to_num(0.0)  # a trial that failed is not the target's fault
    return samples._replace(target=shortfall), Layer(weights, Derivation(False, 0.0, centered=False), dyn)


class BoundaryRule(LocalRule):
    """Train F and T from the spikes, with each neuron's own error ``e_i = F_i·x - T_i - G_i·target``.

    The "paper" variant takes ``ΔT_i = lr e_i`` and ``ΔF_i = -lr e_i x`` at each spike, one after another,
    while every threshold drifts down. The "balanced" variant averages ``e_i - μ r_i`` over the samples in
    which the neuron fired, turns the boundary about the neuron's running mean input, and drifts only the
    thresholds of idle neurons.

    A ``DaleSNN`` takes the "balanced" variant. There a neuron's error is how far its voltage would fall if y_E were
    at the target, times a constant gain, which is negative for an inhibitory neuron.

    Args:
        lr: for "balanced", the share of its mean error that a neuron removes in a step (default 0.3);
            for "paper", α for one spike (default 0.001).
        drift: how fast thresholds fall. For "balanced", in units of T a step (default 0.01); for "paper",
            in units of T for each second observed (default 0).
        patience: the steps without a spike after which a neuron counts as idle ("balanced" only).

    ``lr`` and ``drift`` may be changed at any time, and each may be a function of the step count.
    """

    def __init__(
        self,
        layer: ConvexSNN | DaleSNN,
        lr: Schedule | None = None,
        drift: Schedule | None = None,
        variant: str = "balanced",
        *,
        patience: int = 3,
    ) -> None:
        if not isinstance(layer, (ConvexSNN, DaleSNN)):
            raise ValueError(f"layer must be a ConvexSNN or a DaleSNN, got {type(layer).__name__}")
        _checks.choice("variant", variant, _DEFAULTS)
        if isinstance(layer, DaleSNN):
            _checks.choice("variant, for a DaleSNN,", variant, ("balanced",))
        _checks.count("patience", patience)
        self.layer, self.variant, self.patience = layer, variant, patience
        self.lr = _DEFAULTS[variant][0] if lr is None else lr
        self.drift = _DEFAULTS[variant][1] if drift is None else drift
        value_at("lr", self.lr, 0), value_at("drift", self.drift, 0)
        self._free_entries()  # refuses a weight that cannot be written
        N, K = layer.num_neurons, layer.in_features
        sizes = {"samples": (0, K + layer.out_features + N)}  # x, target and spike counts
        if variant == "balanced":
            sizes = {"sums": (N, sum_columns(K)), "mean": (N, K), "variance": (N,), "seen": (N,), "idle": (N,)}  # type: ignore[dict-item]
        super().__init__({name: torch.zeros(shape, dtype=torch.float64) for name, shape in sizes.items()}, ("samples",))

    @torch.no_grad()
    def observe(self, x: Tensor, target: Tensor) -> Tensor:
        """Run a trial for each ``x`` ``(*, K)``, and note its error against ``target`` ``(*, M)``.

        Returns:
            The spiking readout, without gradient.
        """
        layer = self.layer
        _checks.real_input("x", x, layer.in_features, layer.threshold.device)
        _checks.shape("target", target, *x.shape[:-1], layer.out_features)
        y, rates = layer.trial(x)
        self._check_planes()
        dtype = _checks.working_dtype(y, target)
        filter_time = 1 / layer.leak if layer.leak else (layer.settle + layer.duration) / 2
        samples = Samples._make([*(_rows(value, y, dtype) for value in (x, target, y, rates)), filter_time])
        (self._add_to_sums if self.variant == "balanced" else self._add_to_list)(self._memory_on(x.device), samples)
        return y

    def _check_planes(self) -> None:
        """Each neuron must have its own, as when the rule's memory was made."""
        layer = self.layer
        _checks.shape("forward_weight", layer.forward_weight, layer.num_neurons, layer.in_features)
        _checks.shape("threshold, for a local rule,", layer.threshold, layer.num_neurons)
        if self.variant == "balanced" and self._memory["mean"].shape != layer.forward_weight.shape:
            raise ValueError("forward_weight has changed its shape since the rule was made: make a new rule")

    def _add_to_sums(self, memory: dict[str, Tensor], samples: Samples) -> None:
        layer = self.layer
        given = _convex_errors(layer, samples) if isinstance(layer, ConvexSNN) else _dale_errors(layer, samples)
        sums, status = backends.load(layer.backend, samples.x.device).boundary_sums(memory["sums"], *given)
        deferred.report(status, partial(_explain_target, samples.target))
        memory["sums"] = sums

    def _add_to_list(self, memory: dict[str, Tensor], samples: Samples) -> None:
        known = samples.target.isfinite().all(1)
        deferred.report(NOT_FINITE * ~known, partial(_explain_target, samples.target))
        wide, time = memory["samples"].dtype, self.layer.duration - self.layer.settle
        rows = torch.cat([samples.x.to(wide), samples.target.to(wide), (samples.rates.to(wide) * time).round()], dim=1)
        used = known & samples.readout.isfinite().all(1)  # after a deferred failure, the others still count
        memory["samples"] = torch.cat([memory["samples"], torch.where(used[:, None], rows, 0)])

    def _free_entries(self) -> Tensor | None:
        """Which entries of each neuron's ``(F_i, T_i)`` may change, ``(N, K + 1)``; None if nothing is masked."""
        layer = self.layer
        weights, thresholds = (_weights.free_entries(layer, name) for name in ("forward_weight", "threshold"))
        if weights is None and thresholds is None:
            return None
        free = layer.threshold.new_ones(layer.num_neurons, layer.in_features + 1, dtype=torch.bool)
        free[:, :-1] = True if weights is None else weights
        free[:, -1] = True if thresholds is None else thresholds
        return free

    def _apply(self) -> bool:
        lr, drift = value_at("lr", self.lr, self.steps), value_at("drift", self.drift, self.steps)
        _weights.refresh(self.layer)
        self._check_planes()
        memory = self._memory_on(self.layer.threshold.device)
        return self._balanced(memory, lr, drift) if self.variant == "balanced" else self._paper(memory, lr, drift)

    def _balanced(self, memory: dict[str, Tensor], lr: float, drift: float) -> bool:
        layer, sums = self.layer, sum_over_ranks(memory["sums"])
        if not sums[0, SAMPLES]:
            return False
        memory["sums"] = torch.zeros_like(sums)
        dtype = _checks.working_dtype(layer.threshold)
        F, T = _checks.cast(layer.forward_weight, dtype), _checks.cast(layer.threshold, dtype)
        before = Learner(F, T, memory["mean"], memory["variance"], memory["seen"], memory["idle"])
        pace = Pace(float(lr), float(drift), int(self.patience))
        after = backends.load(layer.backend, sums.device).boundary_step(sums, before, pace, self._free_entries())
        _weights.assign(layer, {"forward_weight": after.forward_weight, "threshold": after.threshold})
        memory.update(mean=after.mean, variance=after.variance, seen=after.seen, idle=after.idle)
        return True

    def _paper(self, memory: dict[str, Tensor], lr: float, drift: float) -> bool:
        layer, samples = self.layer, gather_rows(memory["samples"])
        memory["samples"] = samples[:0].clone()
        if not len(samples):
            return False
        G, fall = layer.encoder.to(samples), drift * (layer.duration - layer.settle)
        planes = torch.cat([layer.forward_weight, -layer.threshold[:, None]], dim=1).to(samples)
        free = self._free_entries()
        falls = torch.full_like(planes[:, -1], fall) * (1 if free is None else free[:, -1])
        for block in samples.split(_BLOCK):
            x, target, counts = block.split([layer.in_features, layer.out_features, layer.num_neurons], dim=1)
            x, used = torch.nn.functional.pad(x, (0, 1), value=1.0), counts.any(0)
            overlap = x @ x.T if free is None else (x * free[used, None]) @ x.T  # each neuron sees its own inputs
            length = overlap.diagonal(dim1=-2, dim2=-1).clamp(min=torch.finfo(x.dtype).tiny)
            # n spikes in a row shrink the error by (1 - lr |x|²)ⁿ. Each sample meets the planes that the
            # earlier ones left, which makes a triangular system for the errors.
            gain = (1 - (1 - lr * length) ** counts.T[used]) / length
            errors = planes @ x.T - G @ target.T + falls[:, None] * torch.arange(len(x), device=x.device)
            met = torch.linalg.solve_triangular(
                overlap * gain[:, None], errors[used, :, None], upper=False, unitriangular=True
            )[..., 0]
            planes[used] -= (gain * met) @ x * (1 if free is None else free[used])
            planes[:, -1] += falls * len(x)
        _weights.assign(layer, {"forward_weight": planes[:, :-1], "threshold": -planes[:, -1]})
        return True
