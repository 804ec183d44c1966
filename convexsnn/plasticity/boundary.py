"""Local rules that move each neuron's boundary onto the target function."""

from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks, _weights
from convexsnn._distributed import gather_rows, sum_over_ranks
from convexsnn.layers import ConvexSNN
from convexsnn.plasticity._rule import LocalRule, Schedule, value_at

_DEFAULTS = {"balanced": (0.3, 0.01), "paper": (1e-3, 0.0)}
_MEMORY = 0.2  # the weight of the latest step in a neuron's running mean and variance of its input
_BLOCK = 64  # samples whose sequential updates are solved at once


class _Sums(NamedTuple):
    """Each neuron's sums over the samples in which it fired. They are stored as the columns of one tensor."""

    fired: Tensor  # (N,), as are the next two
    error: Tensor
    square: Tensor  # of |x|²
    x: Tensor  # (N, K), as is the next
    error_x: Tensor
    samples: Tensor  # all that were observed, whether it fired or not, (N,)

    def packed(self) -> Tensor:
        return torch.column_stack(self)

    @staticmethod
    def unpacked(columns: Tensor, features: int) -> "_Sums":
        fired, error, square, x, error_x, samples = columns.split([1, 1, 1, features, features, 1], dim=1)
        return _Sums(fired[:, 0], error[:, 0], square[:, 0], x, error_x, samples[:, 0])


class BoundaryRule(LocalRule):
    """Train F and T from the spikes, with each neuron's own error ``e_i = F_i·x - T_i - G_i·target``.

    The "paper" variant takes ``ΔT_i = lr e_i`` and ``ΔF_i = -lr e_i x`` at each spike, one after another,
    while every threshold drifts down. The "balanced" variant averages ``e_i - μ r_i`` over the samples in
    which the neuron fired, turns the boundary about the neuron's running mean input, and drifts only the
    thresholds of idle neurons.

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
        layer: ConvexSNN,
        lr: Schedule | None = None,
        drift: Schedule | None = None,
        variant: str = "balanced",
        *,
        patience: int = 3,
    ) -> None:
        if not isinstance(layer, ConvexSNN):
            raise ValueError(f"layer must be a ConvexSNN, got {type(layer).__name__}")
        _checks.choice("variant", variant, _DEFAULTS)
        _checks.count("patience", patience)
        self.layer, self.variant, self.patience = layer, variant, patience
        self.lr = _DEFAULTS[variant][0] if lr is None else lr
        self.drift = _DEFAULTS[variant][1] if drift is None else drift
        value_at("lr", self.lr, 0), value_at("drift", self.drift, 0)
        self._free_entries()  # refuses a weight that cannot be written
        N, K = layer.num_neurons, layer.in_features
        shapes = {"samples": (0, K + layer.out_features + N)}  # x, target and spike counts
        if variant == "balanced":
            shapes = {"sums": (N, 2 * K + 4), "mean": (N, K), "variance": (N,), "seen": (N,), "idle": (N,)}  # type: ignore[dict-item]
        super().__init__(
            {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}, ("samples",)
        )

    @torch.no_grad()
    def observe(self, x: Tensor, target: Tensor) -> Tensor:
        """Run a trial for each ``x`` ``(*, K)``, and note its error against ``target`` ``(*, M)``.

        Returns:
            The spiking readout, without gradient.
        """
        layer = self.layer
        _checks.real_input("x", x, layer.in_features, layer.threshold.device)
        _checks.shape("target", target, *x.shape[:-1], layer.out_features)
        _checks.finite(target=target)
        y, rates = layer.trial(x)
        memory, wide = self._memory_on(x.device), _checks.widest_dtype(x.device)
        x, target, rates = (value.reshape(-1, value.shape[-1]).to(x.device, wide) for value in (x, target, rates))
        if self.variant == "paper":
            counts = (rates * (layer.duration - layer.settle)).round()
            memory["samples"] = torch.cat([memory["samples"], torch.cat([x, target, counts], dim=1)])
            return y
        F, T, G = (value.to(wide) for value in (layer.forward_weight, layer.threshold, layer.encoder))
        filtered = rates / layer.leak if layer.leak else rates * (layer.settle + layer.duration) / 2
        fired = (rates > 0).to(wide).T
        error = fired * (F @ x.T - T[:, None] - G @ target.T - layer.spike_cost * filtered.T)
        samples = torch.full_like(T, len(x))
        sums = _Sums(fired.sum(1), error.sum(1), fired @ x.square().sum(1), fired @ x, error @ x, samples)
        memory["sums"] = memory["sums"] + sums.packed()
        return y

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
        memory = self._memory_on(self.layer.threshold.device)
        return self._balanced(memory, lr, drift) if self.variant == "balanced" else self._paper(memory, lr, drift)

    def _balanced(self, memory: dict[str, Tensor], lr: float, drift: float) -> bool:
        layer, packed = self.layer, sum_over_ranks(memory["sums"])
        sums = _Sums.unpacked(packed, layer.in_features)
        if not sums.samples.any():
            return False
        memory["sums"] = torch.zeros_like(packed)
        fired = sums.fired > 0
        _, error, square, x, error_x, _ = _Sums.unpacked(packed / sums.fired.clamp(min=1)[:, None], layer.in_features)

        weight = fired * (1 - (1 - _MEMORY) * memory["seen"])
        mean = memory["mean"].lerp(x, weight[:, None])
        free = self._free_entries()
        pivot = mean if free is None else mean * free[:, -1:]  # with T fixed, a boundary can turn only about 0
        spread = square - 2 * (pivot * x).sum(1) + pivot.square().sum(1)
        variance = memory["variance"].lerp(spread, weight)
        bound = torch.maximum(variance, spread) + 1e-6 * square + 1e-30
        turn = -lr * (error_x - error[:, None] * pivot) / bound[:, None]
        if free is not None:
            turn *= free[:, :-1]
        idle = (memory["idle"] + 1) * ~fired
        shift = lr * error + (turn * pivot).sum(1) - drift * (idle >= self.patience).to(packed.dtype)
        _weights.assign(layer, {"forward_weight": layer.forward_weight + turn, "threshold": layer.threshold + shift})
        memory.update(mean=mean, variance=variance, idle=idle, seen=memory["seen"].maximum(fired))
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
