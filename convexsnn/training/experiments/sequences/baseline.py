"""A classifier without memory or spikes, to tell what the network adds."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor, nn

from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

_RIDGE = 1e-3  # for each example, on features of unit size
_MOST_SOLVED = 2048  # features whose Gram matrix is built: 32 MB
_TOLERANCE, _MOST_PASSES = 1e-4, 200  # for more: the relative residual, and the passes over the data


def _examples(data: Labelled, each_step: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows of features and their labels: each step's input, or each item's mean input."""
    for x, labels in data.pieces():
        counted = labels != NO_LABEL
        if each_step:
            rows, labels = x[counted], labels[counted]
        else:
            rows, labels = (x * counted[..., None]).sum(1) / counted.sum(1, keepdim=True), labels[:, 0]
        yield nn.functional.pad(rows.double(), (0, 1), value=1), labels


def _by_conjugate_gradients(times_gram: Callable[[Tensor], Tensor], moments: Tensor) -> Tensor:
    """For each class at once, from products with a Gram matrix that is never built."""
    weights, residual, direction = torch.zeros_like(moments), moments, moments
    square = residual.square().sum(0)
    goal = _TOLERANCE**2 * square
    for _ in range(_MOST_PASSES):
        if (square <= goal).all():
            break
        moved = times_gram(direction)
        curvature = (direction * moved).sum(0)
        step = (square / curvature).nan_to_num(0.0)  # a class without examples is solved from the start
        weights, residual = weights + step * direction, residual - step * moved
        earlier, square = square, residual.square().sum(0)
        direction = residual + (square / earlier).nan_to_num(0.0) * direction
    return weights


def _fit(train: Labelled, classes: int, each_step: bool) -> Tensor:
    size = train.x.shape[-1] + 1
    kept = None if each_step else list(_examples(train, each_step))  # means take little memory, and a long pass

    def rows() -> Iterable[tuple[Tensor, Tensor]]:
        return kept or _examples(train, each_step)

    moments = torch.zeros(size, classes, dtype=torch.float64)
    for features, labels in rows():
        moments.index_add_(1, labels, features.T)
    ridge = _RIDGE * moments[-1].sum()  # the last feature is 1
    if size > _MOST_SOLVED:
        return _by_conjugate_gradients(lambda w: sum((f.T @ (f @ w) for f, _ in rows()), ridge * w), moments)
    return torch.linalg.solve(sum((f.T @ f for f, _ in rows()), ridge * torch.eye(size).double()), moments)


def linear_accuracy(train: Labelled, test: Labelled, classes: int, each_step: bool) -> float:
    """Of ridge regression onto one-hot classes."""
    weights = _fit(train, classes, each_step)
    right = [(rows @ weights).argmax(1) == labels for rows, labels in _examples(test, each_step)]
    return float(torch.cat(right).double().mean())
