"""What a DaleSNN learns, what a trial of it costs, and the delays that it bears."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from common import duration, race, relative, start, table
from torch import Tensor, nn

import convexsnn as cs

Function = Callable[[Tensor, Tensor], Tensor]
FUNCTIONS: dict[str, Function] = {
    "sin x₁ cos x₂": lambda a, b: a.sin() * b.cos(),
    "x₁ x₂": lambda a, b: a * b,
    "exp(−x₁² − x₂²)": lambda a, b: (-a * a - b * b).exp(),
    "tanh(2x₁ + x₂)": lambda a, b: (2 * a + b).tanh(),
    "sin 2x₁ + ½ cos 2x₂": lambda a, b: (2 * a).sin() + (2 * b).cos() / 2,
}
BATCH = 250


def _sample(function: Function, reach: float, count: int) -> tuple[Tensor, Tensor]:
    x = reach * (2 * torch.rand(count, 2) - 1)
    return x, function(*x.split(1, dim=1))


@torch.no_grad()
def _rmse(model: nn.Module, x: Tensor, target: Tensor) -> float:
    return float((model(x) - target).square().mean().sqrt())


def _by_rule(
    layer: nn.Module, rule: cs.BoundaryRule, draw: Callable[[int], tuple[Tensor, Tensor]], steps: int
) -> float:
    for _ in range(steps):
        rule.observe(*draw(BATCH))
        rule.step()
    return _rmse(layer, *draw(10_000))


def _by_adam(model: nn.Module, draw: Callable[[int], tuple[Tensor, Tensor]], steps: int, lr: float) -> float:
    optimizer = torch.optim.Adam(model.parameters(), lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x, target = draw(BATCH)
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x), target).backward()
        optimizer.step()
        schedule.step()
    return _rmse(model, *draw(10_000))


def baselines() -> None:
    """On the same function, with the 300 parameters of 50 + 50 neurons. An MLP gets the best of three rates."""
    draw = partial(_sample, FUNCTIONS["sin x₁ cos x₂"], math.pi)

    def rows() -> Iterator[tuple[object, ...]]:
        for kind in (nn.ReLU, nn.Tanh):
            for steps in (800, 8000):
                models = {lr: nn.Sequential(nn.Linear(2, 75), kind(), nn.Linear(75, 1)) for lr in (0.01, 0.03, 0.1)}
                yield f"MLP, {kind.__name__}", steps, min(_by_adam(net, draw, steps, lr) for lr, net in models.items())
        layer = cs.ConvexSNN.from_weights(torch.randn(100, 2) / 4, torch.ones(100, 1), torch.rand(100), bias=[3.0])
        rule = cs.BoundaryRule(layer, lr=lambda step: 0.7 * (1 - step / 800))
        yield "ConvexSNN", 800, _by_rule(layer, rule, draw, 800)

    table("Baselines", ["", "steps", "RMSE"], rows())


def functions() -> None:
    """The defaults of the layer and of the rule, on [-2, 2]²."""

    def fit(name: str) -> tuple[object, ...]:
        layer = cs.DaleSNN(2, 1, 50, 50)
        draw = partial(_sample, FUNCTIONS[name], 2.0)
        error = _by_rule(layer, cs.BoundaryRule(layer), draw, 2000)
        x, target = draw(10_000)
        return name, f"{error / target.std():.1%}", f"{relative(layer(x), layer.optimum(x)):.2%}"

    table(
        "2,000 steps", ["function", "RMSE over its standard deviation", "spikes off the optimum"], map(fit, FUNCTIONS)
    )


@torch.no_grad()
def cost() -> None:
    """Against a ConvexSNN with as many neurons, all above threshold at rest, whose jump gives as many spikes."""
    x = torch.randn(256, 2)

    def against_convex(neurons: int) -> tuple[object, ...]:
        dale = cs.DaleSNN(2, 1, neurons // 2, neurons // 2)
        window = {"duration": dale.duration, "settle": dale.settle}
        convex = cs.ConvexSNN.from_weights(dale.forward_weight, torch.ones(neurons, 1), dale.threshold - 20, **window)
        convex.jump *= float(convex.rates(x).sum() / dale.rates(x).sum())
        times = race({"dale": partial(dale, x), "convex": partial(convex, x)})
        return neurons, *map(duration, times.values()), times["dale"] / times["convex"]

    table("A batch of 256", ["neurons", "DaleSNN", "ConvexSNN", "cost"], map(against_convex, (20, 100, 1000)))
    times = race({str(outputs): partial(cs.DaleSNN(2, outputs, 50, 50), x) for outputs in (1, 4, 16, 64)}, 3)
    table(
        "50 + 50 neurons an output",
        ["outputs", "time an output"],
        ((n, duration(t / int(n))) for n, t in times.items()),
    )


@torch.no_grad()
def delays() -> None:
    """The RMSE that a delay adds to a fresh layer's output, whose standard deviation is 0.7."""
    x = torch.randn(200, 2)
    milliseconds = (1, 2, 3, 5, 10, 20)

    def errors(options: dict[str, Any]) -> tuple[object, ...]:
        with warnings.catch_warnings(action="ignore", category=cs.errors.SaturationWarning):
            found = cs.analysis.error_by_delay(cs.DaleSNN(2, 1, 50, 50, **options), x, [1e-3 * d for d in milliseconds])
        return options or "defaults", *found.tolist()

    settings: list[dict[str, Any]] = [
        {},
        {"excitatory_slope": 0.05, "inhibitory_slope": 1.05},
        {"excitatory_slope": 1, "inhibitory_slope": 2},
    ]
    table("Delays", ["", *(f"{delay} ms" for delay in milliseconds)], map(errors, [*settings, {"dt": 1e-4}]))


if __name__ == "__main__":
    start(__doc__, baselines, functions, cost, delays)
