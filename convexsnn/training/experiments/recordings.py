"""A user's evenly sampled signals, from a ``.npz`` file or a table, and how they are held back."""

import re
import sys
import zlib
from typing import Any, NamedTuple

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.tables import Table, numbers, read_table
from convexsnn.training.configuration import is_main_process
from convexsnn.training.experiments import archives
from convexsnn.training.experiments.common import held_back
from convexsnn.training.experiments.table.reading import find_all, names_of

FEWEST_SAMPLES = 20  # of a recording, and of each part that is held back
_MOST_CHANNELS = 64  # beyond it, the axes are surely swapped
_FEWEST_TO_DEAL = 7  # recordings. Fewer are each cut in time, since one of them would be too large a share.
_TIME = re.compile(r"(t|time|times|timestamp|seconds)([ _]*[(\[].*|_m?s)?", re.IGNORECASE)
_UNEVEN = 0.5  # of the usual step, by which a step differs if a sample is missing. Rounded times differ by less.
_NO_GAPS = "A recording must have no gaps: interpolate short ones, and cut the recording at long ones"


class Recordings(NamedTuple):
    signals: dict[str, Tensor]  # each (time, items, channels), in float64
    names: dict[str, list[str]]  # of their channels
    dt: float | None  # if the file or the command gives it


def _check_times(times: Array, where: str) -> None:
    steps = np.diff(times)
    if len(steps) and (usual := np.median(steps)) > 0 and (uneven := np.abs(steps - usual) > _UNEVEN * usual).any():
        place = int(uneven.argmax())
        raise ValueError(
            f"{where} goes from {times[place]:g} to {times[place + 1]:g}, where its usual step is {usual:g}. {_NO_GAPS}"
        )


def _as_signal(name: str, values: Array, beside: Array) -> Array:
    """``(items, time, channels)``. One of two axes is ``(items, time)`` only if it fits the signal ``beside`` so."""
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    given = values.shape
    if values.ndim == 2 and beside.ndim == 3 and given == beside.shape[:2]:
        values = values[:, :, None]
    elif values.ndim in (1, 2):
        values = values[None] if values.ndim == 2 else values[None, :, None]
    wanted = f"{name} must have shape (items, time, channels), or (time, channels) for one recording"
    if values.ndim != 3 or not values.shape[0]:
        raise ValueError(f"{wanted}; got {given}")
    if values.shape[1] < FEWEST_SAMPLES or values.shape[2] > _MOST_CHANNELS:
        raise ValueError(
            f"{wanted}, with at least {FEWEST_SAMPLES} samples and at most {_MOST_CHANNELS} channels; got {given}. "
            f"Are its axes in that order? For one channel, use {name}[:, :, None]"
        )
    if not (known := np.isfinite(values)).all():
        item, sample, _ = np.argwhere(~known)[0]
        raise ValueError(f"{name} holds NaN or infinity, first in item {item} at sample {sample}. {_NO_GAPS}")
    return values.astype(np.float64)


def _check_time_is_second(name: str, values: Array) -> None:
    if len(values) >= FEWEST_SAMPLES:
        by_item, by_time = (np.abs(np.diff(values, axis=axis)).mean() for axis in (0, 1))
        if len(values) > values.shape[1] and 0 < by_item < by_time / 2:
            raise ValueError(
                f"{name} is smoother along its first axis than along its second, so its time seems to come first. "
                f"It must have shape (items, time, channels): use {name}.swapaxes(0, 1), or else shuffle the items"
            )


def _from_archive(path: str, wanted: dict[str, str], needed: str) -> Recordings:
    found = archives.names_in(path)
    if needed not in found:
        raise ValueError(f"it must hold the array {needed}, but it holds {', '.join(found[:9]) or 'nothing'}")
    clocks = [name for name in found if _TIME.fullmatch(name)]
    if (others := set(found) - {*wanted, *clocks, "dt"}) and (absent := set(wanted) - set(found)):
        raise ValueError(f"it holds {', '.join(sorted(others)[:9])}, but no {absent.pop()}: rename or remove them")
    arrays = archives.arrays_in(path, [*wanted, *clocks, "dt"], "Cut recordings of unequal length into equal pieces")
    fullest = max((arrays[name] for name in wanted if name in arrays), key=np.ndim)
    signals = {name: _as_signal(name, arrays[name], fullest) for name in wanted if name in arrays}
    for name, values in signals.items():
        if values.shape[:2] != signals[needed].shape[:2]:
            raise ValueError(
                f"{name} and {needed} must have the same items and samples, but their shapes are {arrays[name].shape} "
                f"and {arrays[needed].shape}"
            )
    _check_time_is_second(needed, signals[needed])
    for name in (name for name in clocks if arrays[name].ndim == 1 and arrays[name].dtype.kind in "iuf"):
        _check_times(arrays[name].astype(np.float64), f"the array {name}")
    dt = arrays.get("dt")
    if dt is not None and (dt.size != 1 or dt.dtype.kind not in "iuf"):
        raise ValueError(f"dt must be one number, the time between two samples; got {dt.dtype} of shape {dt.shape}")
    if dt is not None:
        _checks.number("dt", float(dt.item()), positive=True)
    return Recordings(
        {name: torch.from_numpy(values).transpose(0, 1) for name, values in signals.items()},
        {name: [f"{name}{k + 1}" for k in range(values.shape[2])] for name, values in signals.items()},
        None if dt is None else float(dt.item()),
    )


def _check_no_row_is_missing(table: Table) -> None:
    """By a column of times if there is one, and else by the empty lines that the reader has passed over."""
    clocks = [place for place, name in enumerate(table.names) if _TIME.fullmatch(name)]
    for place in clocks:
        if np.isfinite(times := numbers.parse(table.columns[place], table.mark or ".")).all():
            _check_times(times, f"{table.path}: the column {table.names[place]!r}")
            return
    steps = np.diff(table.rows)
    if len(steps) and (uneven := steps != steps.min()).any():
        raise ValueError(
            f"{table.path}: a sample seems to be missing after row {table.rows[uneven.argmax()]}, since the next row "
            f"holds none. If it is not, delete that row. {_NO_GAPS}."
        )


def _columns(given: Any) -> list[str]:
    """The command line takes ``data.target`` for one name, so a list of them arrives as text."""
    if isinstance(given, str) and given.startswith("[") and given.endswith("]"):
        return [name.strip(" '\"") for name in given[1:-1].split(",")]
    return names_of(given)


def _from_table(data: DictConfig, wanted: dict[str, str], needed: str) -> Recordings:
    listed = {name: _columns(data[key]) for name, key in wanted.items()}
    if not listed[needed]:
        raise ValueError(f"data.{wanted[needed]} must name a column of {data.path}, or a list of them")
    reading = {key: data[key] for key in ("encoding", "decimal", "sheet", "header")}
    table = read_table(data.path, [column for columns in listed.values() for column in columns], **reading)
    places = {name: find_all(table, columns) for name, columns in listed.items() if columns}
    everything = [place for own in places.values() for place in own]
    if len(set(everything)) < len(everything):
        raise ValueError(f"{' and '.join('data.' + key for key in wanted.values())} name a column twice")
    values = table.numbers_in(everything)
    table.refuse(~np.isfinite(values), everything, _NO_GAPS + ".", of_any_cell=True)
    if len(values) < FEWEST_SAMPLES:
        raise ValueError(f"{data.path} has {len(values)} rows, and a recording needs at least {FEWEST_SAMPLES}")
    _check_no_row_is_missing(table)
    for note in table.notes if is_main_process() else ():
        print(f"Note: {note}", file=sys.stderr)
    parts = torch.from_numpy(values)[:, None].split([len(own) for own in places.values()], dim=2)
    names = {name: [table.names[place] for place in own] for name, own in places.items()}
    return Recordings(dict(zip(places, parts, strict=True)), names, None)


def read(data: DictConfig, wanted: dict[str, str], needed: str) -> Recordings:
    """From ``data.path``. It sets ``data.checksum``, so that a run cannot resume on other numbers.

    Args:
        wanted: for each signal's name as an array, the key that names its columns in a table.
        needed: the signal that must be there.
    """
    if any(data[key] is not None for key in wanted.values()) or not data.path.lower().endswith(".npz"):
        found = _from_table(data, wanted, needed)
    else:
        try:
            found = _from_archive(data.path, wanted, needed)
        except ValueError as error:
            raise ValueError(f"{data.path}: {error}.") from None
    if data.get("dt") is not None:
        _checks.number("data.dt", data.dt, positive=True)
        found = found._replace(dt=float(data.dt))
    checksum = zlib.crc32(torch.cat(list(found.signals.values()), dim=2).numpy().tobytes())
    if data.checksum not in (None, checksum):
        raise ValueError(f"{data.path} no longer holds the numbers that this run began with")
    data.checksum = checksum
    return found


class Parts(NamedTuple):
    train: Tensor
    validation: Tensor
    test: Tensor


def split(values: Tensor, test: float, validation: float) -> Parts:
    """``(time, items, *)`` by whole recordings at random; or, if they are few, with the test at the end of each."""
    time, items = values.shape[:2]
    if items >= _FEWEST_TO_DEAL:
        return Parts(*(values[:, own] for own in reversed(held_back(items, test=test, validation=validation))))
    sizes = [len(own) for own in reversed(held_back(time, test=test, validation=validation))]
    if min(sizes) < FEWEST_SAMPLES:
        raise ValueError(
            f"{time} samples are too few: training, data.validation and data.test each need {FEWEST_SAMPLES} of them"
        )
    return Parts(*values.split(sizes))


def random_windows(values: Tensor, length: int, count: int, skip: int = 0) -> Tensor:
    """``(length, count, *)`` from ``(time, items, *)``, by torch's generator, and after the first ``skip`` steps."""
    length = min(length, len(values) - skip)
    starts = torch.randint(skip, len(values) - length + 1, (count,))
    return values[starts + torch.arange(length)[:, None], torch.randint(values.shape[1], (count,))]
