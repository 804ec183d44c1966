"""A user's sequences, from a ``.npz`` file."""

import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from convexsnn._arrays import Array
from convexsnn.training.experiments.sequences.data import NO_LABEL, Labelled

_MOST_BYTES = 2**33  # of the arrays, once unpacked
_MOST_CLASSES = 1000  # beyond it, y is surely a measurement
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

    def summary(self) -> str:
        items, steps, features = self.data.x.shape
        labelled = "each step" if self.each_step else "each item"
        listed = ", ".join(self.classes[:_LISTED]) + ", ..." * (len(self.classes) > _LISTED)
        return (
            f"{items:,} items of {'up to ' * bool((self.lengths < steps).any())}{steps:,} steps and {features:,} "
            f"features, with one of {len(self.classes)} classes for {labelled} ({listed})"
        )


def _arrays(path: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
                names = [name.removesuffix(".npy") for name in archive.namelist()]
        except Exception:
            raise ValueError("it is not a .npz file, or it is truncated: write it with numpy.savez") from None
        if size > _MOST_BYTES:
            raise ValueError(f"it holds more than the limit of {_MOST_BYTES / 2**30:g} GiB: use a sample of its items")
        if not {"x", "y"} <= set(names):
            raise ValueError(f"it must hold the arrays x and y, but it holds {', '.join(names[:9]) or 'nothing'}")
        if misnamed := [name for name in names if name.lower() in ("length", "lens", "lengths") and name != "lengths"]:
            raise ValueError(f"its array {misnamed[0]} must be called lengths")
        file.seek(0)
        try:
            with np.load(file) as content:
                return {name: np.asarray(content[name]) for name in ("x", "y", "lengths") if name in names}
        except Exception as error:  # NumPy and zlib raise many kinds
            if "Object arrays" in str(error):
                raise ValueError(
                    "it holds Python objects, which are not read. Pad sequences of unequal length into one array, "
                    "and give their lengths; store names as an array of strings"
                ) from None
            raise ValueError(f"it is damaged ({error})") from None


def _checked_x(x: Array) -> Array:
    if x.ndim != 3 or not x.size:
        advice = ": for one feature, use x[:, :, None]" if x.ndim == 2 else ""
        raise ValueError(f"x must have shape (items, time, features), got {x.shape}{advice}")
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


def _doubts(x: Array, y: Array, ignore: str | None, values: list[str]) -> Iterator[str]:
    _, steps, features = x.shape
    if y.shape[1] > 1 and y.dtype.kind in "biuf" and np.isin(y, (0, 1)).all() and (y.sum(1) == 1).all():
        yield (
            f"y was read as a class for each of the {steps} steps, but each row has a single 1. "
            "If it is one-hot, with a class for each item, use y.argmax(-1)"
        )
    if _looks_swapped(x):
        yield (
            f"x was read as {steps} steps of {features:,} features, but its axes look swapped. "
            "If it is (items, channels, time), use x.transpose(0, 2, 1)"
        )
    if ignore is not None and ignore not in values:
        yield f"data.ignore={ignore} matches no label in y, so all of them count: {', '.join(values[:_LISTED])}"


def read(path: str, ignore: str | None) -> Found:
    """Steps of the class ``ignore`` get no label, and items without any are left out."""
    try:
        arrays = _arrays(path)
        x = _checked_x(arrays["x"])
        items, steps, features = x.shape
        lengths, y = _lengths(arrays.get("lengths"), items, steps), _checked_y(arrays["y"], items, steps, features)
        within = np.arange(steps) < lengths[:, None]
        x[~within] = 0
        if not np.isfinite(x).all():
            item, step, feature = np.argwhere(~np.isfinite(x))[0]
            raise ValueError(
                f"x holds NaN or infinity, first at item {item}, step {step}, feature {feature}. "
                "Fill it in; or if it is padding, give each item's length in an array called lengths"
            )
        labels, classes, values = _labels(y, within, ignore)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    used = (labels != NO_LABEL).any(1)
    data = Labelled(*(torch.from_numpy(values if used.all() else values[used]) for values in (x, labels)))
    return Found(data, lengths[used], classes, each_step=y.shape[1] > 1, doubts=list(_doubts(x, y, ignore, values)))
