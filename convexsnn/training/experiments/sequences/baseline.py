"""A classifier without memory or spikes, to tell what the network adds."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

_RIDGE = 1e-3  # for each example, on features of unit size


def _examples(data: Labelled, each_step: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """Rows of features and their labels: each step's input, or each item's mean input."""
    for x, labels in data.pieces():
        counted = labels != NO_LABEL
        if each_step:
            rows, labels = x[counted], labels[counted]
        else:
            rows, labels = (x * counted[..., None]).sum(1) / counted.sum(1, keepdim=True), labels[:, 0]
        yield nn.functional.pad(rows.double(), (0, 1), value=1), labels


def linear_accuracy(train: Labelled, test: Labelled, classes: int, each_step: bool) -> float:
    """Of ridge regression onto one-hot classes."""
    size = train.x.shape[-1] + 1
    gram, moments = (torch.zeros(size, width, dtype=torch.float64) for width in (size, classes))
    for rows, labels in _examples(train, each_step):
        gram += rows.T @ rows
        moments.index_add_(1, labels, rows.T)
    examples = gram[-1, -1]  # the last feature is 1
    weights = torch.linalg.solve(gram + _RIDGE * examples * torch.eye(size), moments)
    right = [(rows @ weights).argmax(1) == labels for rows, labels in _examples(test, each_step)]
    return float(torch.cat(right).double().mean())
