"""Calls that between them launch every Triton kernel, at sizes that take each of their paths."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import convexsnn as cs

Use = Callable[[str, str], Sequence[Tensor]]  # from a back end and a device to all results and gradients
_FEATURES, _ITEMS = 4, 2
_MOST_POLISHED = 4096  # neurons, on the Triton back end
_MOST_FILTERS = 224  # as in the sparse-coding paper


class Case(NamedTuple):
    neurons: int
    outputs: int
    steps: int
    dtype: torch.dtype
    convex: dict[str, Any]
    lif: dict[str, Any]
    rule: str  # of Chou's network


CASES = {
    "N = 300, M = 7, float32, with noise and delay": Case(
        300, 7, 3, torch.float32, {"noise": 0.1, "delay": 2e-3}, {"recurrent": True}, "stochastic"
    ),
    "N = 5,000 (tiled), M = 7, float64": Case(
        5000,
        7,
        3,
        torch.float64,
        {"surrogate": cs.surrogates.Sigmoid()},
        {"recurrent": True, "decay": 0.9j, "detach_reset": False, "surrogate": cs.surrogates.Competitive()},
        "two_sided",
    ),
    "N = M = 1, one step, float32, no leak": Case(
        1,
        1,
        1,
        torch.float32,
        {"leak": 0.0, "surrogate": cs.surrogates.Triangle()},
        {"reset": "soft", "detach_reset": False, "surrogate": cs.surrogates.FastSigmoid()},
        "one_sided",
    ),
}


class _EveryOperation(cs.Cell):
    def __init__(self) -> None:
        super().__init__(v=0.5)
        self.gain = nn.Parameter(torch.tensor(0.3))

    def step(self, current: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        v = v.tanh() + (v.abs() + 1).log().sqrt().detach() + (self.gain * current).sigmoid() + v.sin() + v.floor() / 9
        return self.spike(v - 2), v


def _both_passes(layer: nn.Module, x: Tensor, call: Callable[[Any, Tensor], Sequence[Tensor]]) -> Use:
    def use(backend: str, device: str) -> Sequence[Tensor]:
        model: Any = copy.deepcopy(layer).to(device)
        model.backend, given = backend, x.detach().to(device).requires_grad_()
        outputs = call(model, given)
        loss = torch.stack([value.square().sum() for value in outputs]).sum()
        return *outputs, *torch.autograd.grad(loss, [given, *model.parameters()])

    return use


def uses(case: Case) -> dict[str, Use]:
    N, M, dtype, record = case.neurons, case.outputs, case.dtype, case.steps > 1
    x, A = torch.randn(case.steps, _ITEMS, _FEATURES, dtype=dtype), torch.randn(_FEATURES, N, dtype=dtype)
    b, filters = x[0], torch.randn(min(N, _MOST_FILTERS), 2, 2, dtype=dtype)
    short = {"duration": 0.02, "settle": 0.01, "leak": case.convex.get("leak", 2.0), "jump": 0.3}
    adaptive = {**case.lif, "decay": 0.7, "synapse": 0.5, "adaptation": True, "learn_decay": True}

    def simulate(layer: cs.ConvexSNN, x: Tensor) -> list[Tensor]:
        run = layer.simulate(x, record=["events", "spikes", "voltage"] * record)
        return [value for value in (run.readout, run.spikes, run.voltage) if value is not None]

    def on_the_bench(layer: cs.DynamicSNN, x: Tensor) -> list[Tensor]:
        silenced = torch.arange(layer.num_neurons) % 5 == torch.arange(case.steps)[:, None, None]
        return [layer.simulate(x, current=x[..., :1], silenced=silenced, record=["events"] * record).readout]

    def dynamic(**options: Any) -> Use:
        system = torch.randn(M, M, dtype=dtype), 30 * torch.randn(M, _FEATURES, dtype=dtype)
        layer = cs.DynamicSNN(*system, max(N, 2), jump=0.1, gradient="surrogate", **options)
        return _both_passes(layer, x, on_the_bench)

    def with_pieces() -> Use:
        layer = cs.DynamicSNN(torch.zeros(M, M), torch.ones(M, _FEATURES), max(N, 2), num_pieces=40, dtype=dtype)
        assert layer.pieces is not None
        torch.nn.init.normal_(layer.pieces.weight)
        return _both_passes(layer, x, lambda layer, x: [layer(x)[0]])

    def lif(layer: cs.LIF, x: Tensor) -> list[Tensor]:
        spikes, state = layer(x)
        return [spikes, state.voltage.real]

    def recorded(layer: cs.LIF | cs.Neurons | cs.Readout, x: Tensor) -> list[Tensor]:
        run = layer.simulate(x, layer(x)[1])
        return [value for value in (run.spikes, run.voltage) if value is not None]

    def own(layer: cs.Population, x: Tensor) -> list[Tensor]:
        run = layer.simulate(x)
        return [run.spikes, run.v]

    def nnls(backend: str, device: str) -> list[Tensor]:
        return [cs.solve.nnls(A.to(device), b.to(device), max_steps=20, polish=False, backend=backend).x]

    def chou(backend: str, device: str) -> list[Tensor]:
        given = (A.T @ A).to(device), (b @ A).to(device)
        run = cs.solve.chou_network(*given, steps=case.steps, rule=case.rule, record=record, backend=backend)
        return [run.potential, run.x]

    def lca(backend: str, device: str) -> list[Tensor]:
        options: dict[str, Any] = {"positive": True, "duration": 0.1, "record": record, "backend": backend}
        run = cs.solve.spiking_lca(A.to(device), b.to(device), 0.1, **options)
        return [run.rate, run.current]

    def convolution(side: int) -> Use:
        image = torch.randn(side, side, dtype=dtype)
        options: dict[str, Any] = {"max_steps": 1, "polish": False}
        return lambda backend, device: [
            cs.solve.conv_lasso(filters.to(device), image.to(device), 0.1, backend=backend, **options).x
        ]

    def convex(neurons: int, **options: Any) -> Use:
        return _both_passes(cs.ConvexSNN(_FEATURES, M, neurons, dtype=dtype, **options), x, cs.ConvexSNN.trial)

    def dale(**options: Any) -> Use:
        return _both_passes(cs.DaleSNN(_FEATURES, M, N, N, jump=0.5, dtype=dtype, **options), x, cs.DaleSNN.trial)

    return {
        "trial": convex(N, **short),
        "tolerance": convex(N, tolerance=0.1),
        "polish": convex(min(N, _MOST_POLISHED), polish=True),
        "DaleSNN": dale(),
        "DaleSNN, tolerance": dale(tolerance=0.1),
        "simulate": _both_passes(cs.ConvexSNN(_FEATURES, M, N, dtype=dtype, **case.convex), x, simulate),
        "DynamicSNN": dynamic(refractory=2e-3, noise=[0.01] * max(N, 2), delay=case.convex.get("delay", 0.0)),
        "DynamicSNN, capped": dynamic(spikes_per_step=2, delay=case.convex.get("delay", 0.0)),
        "DynamicSNN, pieces": with_pieces(),
        "LIF": _both_passes(cs.LIF(_FEATURES, N, dtype=dtype, **case.lif), x, lif),
        "LIF, adaptive": _both_passes(cs.LIF(_FEATURES, N, dtype=dtype, **adaptive), x, recorded),
        "Neurons": _both_passes(cs.Neurons(reset_voltage=-0.5, dtype=dtype), x @ A, recorded),
        "Readout": _both_passes(cs.Readout(_FEATURES, N, dtype=dtype), x, recorded),
        "Population": _both_passes(cs.Population(_EveryOperation(), _FEATURES, N, recurrent=True, dtype=dtype), x, own),
        "nnls": nnls,
        "chou_network": chou,
        "spiking_lca": lca,
        "conv_lasso, small": convolution(3),
        "conv_lasso, large": convolution(11),
    }
