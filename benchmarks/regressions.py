"""Where a ConvexSNN wins and loses: small regressions against a ReLU and an input-convex network of equal size."""

import statistics
from collections.abc import Callable
from typing import Any

import torch
from common import start, table
from torch import Tensor, nn

import convexsnn as cs

INPUTS, PARAMETERS, POINTS, NOISE = 5, 400, 300, 0.02
STEPS, RATES, SEEDS = 1000, (0.01, 0.04), (0, 1, 2)
Function = Callable[[Tensor], Tensor]


def targets() -> dict[str, Function]:
    planes, offsets = torch.randn(INPUTS, 8), torch.randn(8) / 2
    walls = nn.functional.normalize(torch.rand(6, 3), dim=1)
    program = cs.ConvexSNN.from_weights(torch.randn(6, INPUTS), walls, torch.zeros(6)).requires_grad_(False)
    return {
        "the largest of 8 planes": lambda x: (x @ planes + offsets).amax(1, keepdim=True).relu(),
        "a QP's solution, 3 outputs": program.optimum,
        "log-sum-exp of 8 planes": lambda x: (x @ planes + offsets).logsumexp(1, keepdim=True),
        "‖x‖": lambda x: x.norm(dim=1, keepdim=True),
        "‖x‖₁": lambda x: x.abs().sum(1, keepdim=True),
    }


class InputConvex(nn.Module):
    """Two hidden layers, as in Amos, Xu and Kolter (2017)."""

    def __init__(self, width: int, outputs: int) -> None:
        super().__init__()
        self.direct = nn.ModuleList(nn.Linear(INPUTS, size) for size in (width, width, outputs))
        self.onward = nn.ParameterList(torch.rand(width, size) / width for size in (width, outputs))

    def forward(self, x: Tensor) -> Tensor:
        z = self.direct[0](x)
        for direct, onward in zip(self.direct[1:], self.onward, strict=True):
            z = direct(x) + z.relu() @ onward.abs()
        return z


MODELS: dict[str, Callable[[int, int], nn.Module]] = {  # from a width and the outputs
    "ConvexSNN": lambda width, outputs: cs.ConvexSNN(INPUTS, outputs, width, tolerance=0.005),
    "8 outputs, Linear": lambda width, outputs: nn.Sequential(
        cs.ConvexSNN(INPUTS, 8, width, tolerance=0.005), nn.Linear(8, outputs)
    ),
    "ReLU": lambda width, outputs: nn.Sequential(nn.Linear(INPUTS, width), nn.ReLU(), nn.Linear(width, outputs)),
    "input-convex": InputConvex,
}


def widest(name: str, outputs: int) -> int:
    def size(width: int) -> int:
        return sum(parameter.numel() for parameter in MODELS[name](width, outputs).parameters())

    return max(width for width in range(1, PARAMETERS // INPUTS) if size(width) <= PARAMETERS)


def fitted(model: nn.Module, x: Tensor, y: Tensor, rate: float) -> nn.Module:
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for _ in range(STEPS):
        batch = torch.randperm(len(x))[:POINTS]
        optimizer.zero_grad()
        nn.functional.mse_loss(model(x[batch]), y[batch]).backward()
        optimizer.step()
        schedule.step()
    return model


def error(name: str, target: Function, points: int, seed: int) -> float:
    """The RMSE on fresh points, in % of the target's deviation. Other points choose the learning rate."""
    torch.manual_seed(seed)
    x, held, fresh = (torch.randn(count, INPUTS) for count in (points, 300, 3000))
    y, spread = target(x), target(fresh).std()
    y, outputs = y + NOISE * spread * torch.randn_like(y), y.shape[1]
    width = widest(name, outputs)
    models = [fitted(MODELS[name](width, outputs), x, y, rate).requires_grad_(False) for rate in RATES]
    best = min(models, key=lambda model: float((model(held) - target(held)).norm()))
    return float(100 * (best(fresh) - target(fresh)).square().mean().sqrt() / spread)


def _compare(points: int, seeds: tuple[int, ...]) -> None:
    def row(title: str, target: Function) -> list[Any]:
        return [title, *(statistics.median(error(name, target, points, seed) for seed in seeds) for name in MODELS)]

    rows = (row(*named) for named in targets().items())
    table(f"Error in % with {points:,} points and {PARAMETERS} parameters", ["", *MODELS], rows)


def few_points() -> None:
    _compare(POINTS, SEEDS)


def many_points() -> None:
    """An error that stays is one of capacity."""
    _compare(10_000, SEEDS[:1])


if __name__ == "__main__":
    start(__doc__, few_points, many_points)
