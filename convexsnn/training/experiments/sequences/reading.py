"""A user's sequences, from a ``.npz`` file."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.training.experiments import archives
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

_MOST_CLASSES = 1000  # beyond it, y is surely a measurement
_NAMES = ("x", "y", "lengths", "groups")  # of the arrays. Those of a test set end in _TEST.
_TEST = "_test"
_LISTED = 12  # classes in a message
# Axes look swapped if there are at most so many steps, as sensors have channels, and so many times more features.
_FEW_STEPS, _MANY_TIMES = 32, 4
# Or if there are more features than steps, and neighbours among them differ by this share of what steps do.
_SMOOTHER = 0.5
_SAMPLED = 2**20  # numbers of x that tell that


class Found(NamedTuple):
    data: Labelled  # x has the file's dtype, and zeros after each item's length
    lengths: Array
    classes: list[str]
    each_step: bool
    doubts: list[str]  # of whether the file means what it was read as
    frame: tuple[int, ...] = ()  # the shape of one step, if that has several axes. In ``data`` it is flat.
    is_test: Array | None = None  # for each item, if the user has set some aside
    groups: Array | None = None  # a number for each item

    def summary(self) -> str:
        items, steps, features = self.data.x.shape
        labelled = "each step" if self.each_step else "each item"
        listed = ", ".join(self.classes[:_LISTED]) + ", ..." * (len(self.classes) > _LISTED)
        step = f"frames of {' × '.join(map(str, self.frame))}" if self.frame else f"{features:,} features"
        groups = "" if self.groups is None else f", in {len(np.unique(self.groups)):,} groups"
        tested = "" if self.is_test is None else f"; {self.is_test.sum():,} of the items are the given test set"
        return (
            f"{items:,} items of {'up to ' * bool((self.lengths < steps).any())}{steps:,} steps and {step}, "
            f"with one of {len(self.classes)} classes for {labelled} ({listed}){groups}{tested}"
        )


class _Part(NamedTuple):
    """Checked items for training, or for the test."""

    x: Array  # (items, time, features)
    y: Array  # (items, 1) or (items, time)
    lengths: Array
    groups: Array | None
    frame: tuple[int, ...]


def _arrays(path: str) -> tuple[dict[str, Any], list[str]]:
    """Those with known names, and the names of the others."""
    known = [*_NAMES, *(name + _TEST for name in _NAMES)]
    names = archives.names_in(path)
    if not ({"x", "y"} <= set(names) or {"x_test", "y_test"} <= set(names)):
        raise ValueError(f"it must hold the arrays x and y, but it holds {', '.join(names[:9]) or 'nothing'}")
    if misnamed := [name for name in names if name.lower() in ("length", "lens", "lengths") and name != "lengths"]:
        raise ValueError(f"its array {misnamed[0]} must be called lengths")
    advice = (
        "Pad sequences of unequal length into one array, and give their lengths; store names as an array of strings"
    )
    return archives.arrays_in(path, known, advice), [name for name in names if name not in known]


def _checked_x(x: Array) -> Array:
    if x.ndim not in (3, 4, 5) or not x.size:
        advice = ": for one feature, use x[:, :, None]" if x.ndim == 2 else ""
        frames = "" if x.ndim < 3 else " or (items, time, channels, height, width)"
        raise ValueError(f"x must have shape (items, time, features){frames}, got {x.shape}{advice}")
    if x.dtype.kind not in "biuf":
        raise ValueError(f"x must hold real numbers, not {x.dtype}")
    kept = x.dtype in (np.bool_, np.uint8, np.int8, np.int16, np.float32)  # spikes stay as small as they came
    return np.ascontiguousarray(x if kept else x.astype(np.float64))


def _lengths(given: Array | None, items: int, steps: int) -> Array:
    if given is None:
        return np.full(items, steps)
    if given.shape not in ((items,), (items, 1)):
        raise ValueError(f"lengths must have shape ({items},), one for each item of x; got {given.shape}")
    if given.dtype.kind not in "iuf":
        raise ValueError(f"lengths must be whole numbers, not {given.dtype}")
    lengths = given.ravel()
    if len(wrong := np.flatnonzero(~((lengths >= 1) & (lengths <= steps) & (lengths == np.round(lengths))))):
        raise ValueError(
            f"lengths must be whole numbers from 1 to {steps}, but item {wrong[0]} has {lengths[wrong[0]]}"
        )
    return lengths.astype(np.int64)


def _checked_y(y: Array, items: int, steps: int, features: int) -> Array:
    """As ``(items, 1)`` or ``(items, time)``."""
    if y.shape in ((items,), (items, 1), (items, steps), (items, steps, 1)):
        return y.reshape(items, -1)
    advice = ""
    if y.shape[:1] == (steps,):
        advice = ". If x has time first, swap its first two axes"
    elif y.shape == (items, features):
        advice = ". If y is one-hot, use y.argmax(-1); if x has time last, use x.transpose(0, 2, 1)"
    elif y.shape[:1] == (items,):
        advice = ". If y is one-hot, use y.argmax(-1)"
    raise ValueError(
        f"y must have shape ({items},) or ({items}, {steps}), a class for each item or each step of x; "
        f"got {y.shape}{advice}"
    )


def _names(values: Array) -> list[str]:
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise ValueError("y holds NaN or infinity: give those entries a number, and name it in data.ignore")
        if len(broken := values[values != np.round(values)]):
            raise ValueError(f"y must hold classes, as whole numbers or names, but it holds {broken[0]}")
        return [str(int(value)) for value in values]
    if values.dtype.kind not in "biuUS":
        raise ValueError(f"y must hold classes, as whole numbers or names, not {values.dtype}")
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values.tolist()]


def _labels(y: Array, within: Array, ignore: str | None) -> tuple[Array, list[str], list[str]]:
    """Each entry's place among the classes, their names, and those of all values, the ignored one included."""
    counted = within[:, : y.shape[1]]
    values, places, counts = np.unique(y[counted], return_inverse=True, return_counts=True)
    names = _names(values)
    kept = np.array([name != ignore for name in names])
    classes = [name for name in names if name != ignore]
    if not 2 <= len(classes) <= _MOST_CLASSES:
        raise ValueError(f"y must hold from 2 to {_MOST_CLASSES} classes, but it holds {len(classes)}")
    if lonely := [name for name, count in zip(classes, counts[kept], strict=True) if count == 1]:
        raise ValueError(
            f"class {lonely[0]!r} has only one example, which cannot be both learned and tested: "
            f"add more, remove it, or leave it out with data.ignore={lonely[0]}"
        )
    labels = np.full(y.shape, NO_LABEL)
    labels[counted] = np.where(kept, kept.cumsum() - 1, NO_LABEL)[places]
    return np.where(within, labels, NO_LABEL), classes, names


def _looks_swapped(x: Array) -> bool:
    _, steps, features = x.shape
    if features <= steps:
        return False
    if steps <= _FEW_STEPS and features >= _MANY_TIMES * steps:
        return True
    sample = x[: max(_SAMPLED // x[0].size, 1)].astype(np.float64)
    return steps > 1 and bool(
        np.abs(np.diff(sample, axis=2)).mean() < _SMOOTHER * np.abs(np.diff(sample, axis=1)).mean()
    )


def _doubts(part: _Part, ignore: str | None, values: list[str]) -> Iterator[str]:
    x, y = part.x, part.y
    _, steps, features = x.shape
    if y.shape[1] > 1 and y.dtype.kind in "biuf" and np.isin(y, (0, 1)).all() and (y.sum(1) == 1).all():
        yield (
            f"y was read as a class for each of the {steps} steps, but each row has a single 1. "
            "If it is one-hot, with a class for each item, use y.argmax(-1)"
        )
    if not part.frame and _looks_swapped(x):
        yield (
            f"x was read as {steps} steps of {features:,} features, but its axes look swapped. "
            "If it is (items, channels, time), use x.transpose(0, 2, 1)"
        )
    if ignore is not None and ignore not in values:
        yield f"data.ignore={ignore} matches no label in y, so all of them count: {', '.join(values[:_LISTED])}"


def _groups(given: Array | None, items: int) -> Array | None:
    """As text, so that those of two files can be compared."""
    if given is None:
        return None
    if given.shape not in ((items,), (items, 1)):
        raise ValueError(f"groups must have shape ({items},), one for each item of x; got {given.shape}")
    if given.dtype.kind not in "biufUS" or (given.dtype.kind == "f" and not np.isfinite(given).all()):
        raise ValueError("groups must hold a name or a finite number for each item")
    values = given.ravel().tolist()
    return np.array([each.decode(errors="replace") if isinstance(each, bytes) else _as_text(each) for each in values])


def _as_text(value: Any) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _part(arrays: dict[str, Array], ending: str = "") -> _Part:
    x, y, lengths, groups = (arrays.get(name + ending) for name in _NAMES)
    if x is None or y is None:
        present = ", ".join(name + ending for name in _NAMES if name + ending in arrays) or ", ".join(arrays)
        raise ValueError(f"it must hold the arrays x{ending} and y{ending}, but it holds {present}")
    with _naming(f"in its arrays that end in {ending}" if ending else None):
        x = _checked_x(x)
        frame = x.shape[2:] if x.ndim > 3 else ()
        x = x.reshape(*x.shape[:2], -1)
        items, steps, features = x.shape
        lengths = _lengths(lengths, items, steps)
        y = _checked_y(y, items, steps, features)
        x[np.arange(steps) >= lengths[:, None]] = 0
        if not np.isfinite(x).all():
            item, step, feature = np.argwhere(~np.isfinite(x))[0]
            raise ValueError(
                f"x holds NaN or infinity, first at item {item}, step {step}, feature {feature}. "
                "Fill it in; or if it is padding, give each item's length in an array called lengths"
            )
        return _Part(x, y, lengths, _groups(groups, items), frame)


@contextlib.contextmanager
def _naming(place: str | None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}" if place else str(error)) from None


def _joined(train: _Part, test: _Part) -> _Part:
    """Only the training items need groups."""
    trained, tested = (part.frame or part.x.shape[2:] for part in (train, test))
    if trained != tested:
        raise ValueError(f"a step of the test set has the shape {tested}, but one for training has {trained}")
    if (train.y.shape[1] > 1) != (test.y.shape[1] > 1):
        raise ValueError("one of the training and test sets has a class for each step, and the other for each item")
    if (train.y.dtype.kind in "US") != (test.y.dtype.kind in "US"):
        raise ValueError("the classes are names in one of the training and test sets, and numbers in the other")

    def stacked(first: Array, second: Array) -> Array:
        whole = np.zeros(
            (len(first) + len(second), max(first.shape[1], second.shape[1]), *first.shape[2:]),
            np.result_type(first, second),
        )
        whole[: len(first), : first.shape[1]] = first
        whole[len(first) :, : second.shape[1]] = second
        return whole

    groups = None
    if train.groups is not None:
        groups = np.r_[train.groups, np.full(len(test.x), train.groups[0]) if test.groups is None else test.groups]
    return _Part(
        stacked(train.x, test.x), stacked(train.y, test.y), np.r_[train.lengths, test.lengths], groups, train.frame
    )


def _parts(path: str, test_path: str | None, plain: bool) -> tuple[_Part, _Part | None, list[str]]:
    """Those for training and for the test, and the doubts about them."""
    with _naming(path):
        arrays, unread = _arrays(path)
        if plain:
            unread += [name for name in arrays if name not in ("x", "y", "lengths")]
            arrays = {name: values for name, values in arrays.items() if name not in unread}
        train = _part(arrays)
        test = _part(arrays, _TEST) if any(name.endswith(_TEST) for name in arrays) else None
        if test is not None and test_path is not None:
            raise ValueError("it holds x_test, so data.test_path would be a second test set: give only one")
    if test_path is not None:
        with _naming(test_path):
            arrays, more = _arrays(test_path)
            ending = _TEST if "x_test" in arrays else ""
            test = _part(arrays, ending)
            unread += [*more, *(name for name in arrays if not name.endswith(ending))]
    doubts = []
    if unread:
        known = "x, y and lengths, as when the run began" if plain else f"{', '.join(_NAMES)}, and those with {_TEST}"
        doubts.append(f"Nothing reads the arrays {', '.join(unread[:_LISTED])}. The names that count are {known}")
    if test is not None and train.groups is not None and test.groups is not None:
        if len(shared := np.intersect1d(train.groups, test.groups)):
            doubts.append(f"The test set shares {len(shared)} groups with the training set, such as {shared[0]}")
    elif test is not None and test.groups is not None:
        doubts.append("Only the test set has groups, so they change nothing")
    return train, test, doubts


def read(path: str, ignore: str | None, test_path: str | None = None, plain: bool = False) -> Found:
    """Steps of the class ``ignore`` get no label, and items without any are left out.

    If ``plain``, it reads neither a test set nor groups.
    """
    train, test, doubts = _parts(path, test_path, plain)
    with _naming(path):
        whole = train if test is None else _joined(train, test)
        x, y, lengths, groups, frame = whole
        labels, classes, values = _labels(y, np.arange(x.shape[1]) < lengths[:, None], ignore)
        used = (labels != NO_LABEL).any(1)
        is_test = (np.arange(len(x)) >= len(train.x))[used]
        if test is not None and (is_test.all() or not is_test.any()):
            raise ValueError(f"with data.ignore={ignore}, the training set or the test set has no label left")
    data = Labelled(*(torch.from_numpy(values if used.all() else values[used]) for values in (x, labels)))
    return Found(
        data,
        lengths[used],
        classes,
        each_step=y.shape[1] > 1,
        doubts=[*_doubts(train, ignore, values), *doubts],
        frame=frame,
        is_test=None if test is None else is_test,
        groups=None if groups is None else np.unique(groups[used], return_inverse=True)[1],
    )
