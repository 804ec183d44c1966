"""Which of a user's sequences are for the test, for validation and for training."""

import torch
from torch import Tensor

from convexsnn.training.experiments.common import held_back
from convexsnn.training.experiments.sequences.data import NO_LABEL
from convexsnn.training.experiments.sequences.reading import Found

_DEALS = 100  # of the groups, of which the best is taken. With few groups, most deals miss a class or a size by far.


def _named(shares: dict[str, float]) -> str:
    return " and ".join(f"data.{name}" for name in shares)


def _by_class(classes: Tensor, shares: dict[str, float]) -> tuple[Tensor, ...]:
    """As ``held_back``, but each part has its share of each class, and the training part has every class."""
    sizes = [len(part) for part in held_back(len(classes), **shares)]
    progress = torch.empty(len(classes))  # of each item through its class, in a random order
    for label in classes.unique():
        (members,) = (classes == label).nonzero().T
        order = torch.randperm(len(members))
        progress[members] = torch.where(order == len(members) - 1, 1, (order + torch.rand(())) / len(members))
    if sizes[-1] < len(classes.unique()):
        raise ValueError(f"Holding back {_named(shares)} leaves fewer items to train on than classes")
    return progress.argsort().split(sizes)


def _deal(sizes: Tensor, wanted: list[int]) -> Tensor:
    """The part of each group. Each part but the last takes groups at random until it is nearest its size."""
    order = torch.randperm(len(sizes))
    parts = torch.full_like(sizes, len(wanted) - 1)
    for part, size in enumerate(wanted[:-1]):
        spare = order[: len(order) - (len(wanted) - 1 - part)]  # each later part needs a group
        count = int((sizes[spare].cumsum(0) - size).abs().argmin()) + 1
        parts[order[:count]] = part
        order = order[count:]
    return parts


def _by_group(groups: Tensor, labels: Tensor, shares: dict[str, float]) -> tuple[Tensor, ...]:
    """Whole groups. It goes by the classes that training lacks, then those that the others lack, then the sizes."""
    _, groups, sizes = groups.unique(return_inverse=True, return_counts=True)
    if len(sizes) <= len(shares):
        raise ValueError(
            f"groups must have at least {len(shares) + 1} values, for {_named(shares)} and training; got {len(sizes)}"
        )
    wanted = [len(part) for part in held_back(len(groups), **shares)]
    item, step = (labels != NO_LABEL).nonzero().T
    has_class = torch.zeros(len(sizes), int(labels.max()) + 1, dtype=torch.bool)
    has_class[groups[item], labels[item, step]] = True

    def faults(parts: Tensor) -> tuple[int, int, int]:
        *of_others, of_training = (int((~has_class[parts == part].any(0)).sum()) for part in range(len(wanted)))
        misses = (abs(int(sizes[parts == part].sum()) - size) for part, size in enumerate(wanted))
        return of_training, sum(of_others), sum(misses)

    parts = min((_deal(sizes, wanted) for _ in range(_DEALS)), key=faults)[groups]
    return tuple((parts == part).nonzero()[:, 0] for part in range(len(wanted)))


def split(found: Found, test: float, validation: float) -> tuple[Tensor, ...]:
    """The items of those two shares, and the rest. A test set that the user has given stands in for the first."""
    items = torch.arange(len(found.lengths))
    shares = {"test": test, "validation": validation}
    given = []
    if found.is_test is not None:
        is_test = torch.from_numpy(found.is_test)
        given = [items[is_test]]
        items = items[~is_test]
        del shares["test"]
    labels = found.data.labels[items]
    if found.groups is not None:
        parts = _by_group(torch.from_numpy(found.groups)[items], labels, shares)
    elif found.each_step:
        parts = held_back(len(items), **shares)
    else:
        parts = _by_class(labels[:, 0], shares)
    return *given, *(items[part] for part in parts)
