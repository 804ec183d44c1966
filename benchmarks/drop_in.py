"""The paper's layers in a user's own model, with their defaults, against ReLU on Fashion-MNIST."""

import functools
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from common import data_folder, race_in_loops, start, table
from torch import Tensor, nn

import convexsnn as cs
from convexsnn.training.datasets import load_images

STEPS, BATCH, SEEDS = 600, 128, (0, 1, 2)
Block = Callable[[int, int, int], nn.Module]  # from (K, M, N)


def relu(inputs: int, outputs: int, neurons: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, neurons), nn.ReLU(), nn.Linear(neurons, outputs))


def dale(inputs: int, outputs: int, neurons: int, **options: Any) -> nn.Module:
    each = neurons // (2 * outputs)
    return cs.DaleSNN(inputs, outputs, each, each, **options)


def hidden(block: Block) -> nn.Module:
    return nn.Sequential(block(784, 64, 128), nn.Linear(64, 10))


def stacked(block: Block) -> nn.Module:
    return nn.Sequential(block(784, 64, 128), block(64, 64, 128), block(64, 64, 128), nn.Linear(64, 10))


def convolved(block: Block) -> nn.Module:
    features = [nn.Unflatten(1, (1, 28, 28)), nn.Conv2d(1, 8, 5, stride=2), nn.ReLU(), nn.Flatten()]
    return nn.Sequential(*features, block(8 * 12 * 12, 64, 128), nn.Linear(64, 10))


def head(block: Block) -> nn.Module:
    return nn.Sequential(nn.Linear(784, 128), nn.ReLU(), block(128, 10, 80))


CASES: dict[str, tuple[Callable[[Block], nn.Module], Callable[..., nn.Module]]] = {
    "a hidden layer": (hidden, cs.ConvexSNN),
    "three stacked": (stacked, cs.ConvexSNN),
    "after a convolution": (convolved, cs.ConvexSNN),
    "the head": (head, cs.ConvexSNN),
    "a DaleSNN as the head": (head, dale),
}


@functools.cache
def images(pixels: str) -> list[tuple[Tensor, Tensor]]:
    """The training and the test split."""
    shift, scale = {"centred": (73.0, 90.0), "0 to 1": (0.0, 255.0), "0 to 255": (0.0, 1.0)}[pixels]
    return [((x.flatten(1) - shift) / scale, y) for x, y in load_images("fashion_mnist", str(data_folder()), True)]


def trained(make: Callable[[], nn.Module], pixels: str, seed: int) -> tuple[nn.Module, Callable[[], None]]:
    """A model after ``STEPS`` steps, and the function that takes another."""
    torch.manual_seed(seed)
    (x, labels), model = images(pixels)[0], make()
    optimizer, draws = torch.optim.AdamW(model.parameters(), 1e-3), torch.Generator().manual_seed(seed)

    def step() -> None:
        batch = torch.randint(len(x), (BATCH,), generator=draws)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[batch]), labels[batch]).backward()
        optimizer.step()

    for _ in range(STEPS):
        step()
    return model, step


def mean_accuracy(make: Callable[[], nn.Module], pixels: str) -> float:
    x, labels = images(pixels)[1]
    models = [trained(make, pixels, seed)[0] for seed in SEEDS]
    with torch.no_grad():
        return 100 * statistics.mean(float((model(x).argmax(1) == labels).float().mean()) for model in models)


def accuracy() -> None:
    def row(name: str, pixels: str) -> list[Any]:
        place, layer = CASES[name]
        blocks = relu, layer, partial(layer, tolerance=0.02)
        return [name, pixels, *(mean_accuracy(partial(place, block), pixels) for block in blocks)]

    rows = (row(name, pixels) for pixels in ("centred", "0 to 1") for name in CASES)
    table(f"Test accuracy after {STEPS} steps", ["", "pixels", "ReLU", "defaults", "tolerance=0.02"], rows)


def cost() -> None:
    def ratio(name: str, pixels: str) -> float:
        place, layer = CASES[name]
        blocks: dict[str, Block] = {"ReLU": relu, "spikes": partial(layer, tolerance=0.02)}
        steps = {kind: trained(partial(place, block), pixels, 0)[1] for kind, block in blocks.items()}
        times = race_in_loops(steps, calls=5, rounds=20)
        return times["spikes"] / times["ReLU"]

    kinds = "centred", "0 to 255"
    rows = ([name, *(ratio(name, pixels) for pixels in kinds)] for name in CASES)
    table(f"A step with tolerance=0.02 over a ReLU's, after {STEPS} steps", ["pixels", *kinds], rows)


if __name__ == "__main__":
    start(__doc__, accuracy, cost)
