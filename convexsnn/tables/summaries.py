"""Rows that hold totals or means of the others."""

import collections
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from convexsnn._arrays import Array
from convexsnn.tables.header import key

_TOTALS = (
    "(?:sub|grand)?-?totals?|sum|gesamt\\w*|(?:zwischen)?summe|insgesamt|totaal|totale|totalt|suma|итого|合计|合計|σ"
)
_MEANS = "mean|average|avg|median|overall|mittelwert|durchschnitt|moyenne|media|promedio|gemiddelde|среднее|平均"
_LABEL = re.compile(rf"^\W*({_TOTALS}|{_MEANS})\b|\b({_TOTALS}|{_MEANS})\W*$")
_ROUNDED = 0.005  # relative: how far a total may lie from the sum of parts that were rounded on their own
_CHANCE = 1e-3  # that an unlabelled row of the table matches the means by accident
_MOST_LOOKED_AT = 200  # rows, for each suspicion
_LEAST_PARTS = 3


def _half_of_last_place(row: Array) -> Array:
    digits = (len(np.format_float_positional(value, precision=12).partition(".")[2]) for value in row)
    return np.array([0.5 * 10.0**-count for count in digits]) + 1e-9 * np.abs(row)


def _matches(row: Array, parts: Array) -> Array:
    """For each cell, whether it is the sum, the mean or the median of its column."""
    frame, rounding = pd.DataFrame(parts), _half_of_last_place(row)
    total = np.abs(row - frame.sum().to_numpy()) <= rounding + _ROUNDED * np.abs(row)
    return total | (np.abs(row - np.array([frame.mean(), frame.median()])) <= rounding).any(0)


def _labels(columns: Sequence[Array]) -> dict[str, list[int]]:
    """The rows with each of the usual words."""
    found = collections.defaultdict(list)
    for column in (column for column in columns if column.dtype.kind in "OU"):
        places, texts = pd.factorize(column)
        words = (_LABEL.search(key(text)) if isinstance(text, str) else None for text in texts)
        labelled = {place: word[word.lastindex or 0] for place, word in enumerate(words) if word}
        for row in np.flatnonzero(np.isin(places, list(labelled))):
            found[labelled[places[row]]].append(int(row))
    return found


def _labelled(values: Array, labels: dict[str, list[int]]) -> list[int]:
    """A word alone is not enough: a firm may be called Total, and a quality may be average."""
    marked = np.unique([row for rows in labels.values() for row in rows])
    others, bounds = np.delete(values, marked, axis=0), np.r_[-1, marked, len(values)]
    largest = np.fmax.reduce(np.abs(others), initial=0)

    def sums_up(row: int, word: str) -> bool:
        place, filled = np.searchsorted(bounds, row), np.isfinite(values[row])
        blocks = values[bounds[place - 1] + 1 : row], values[row + 1 : bounds[place + 1]]
        shares = [
            _matches(values[row], parts)[filled].mean()
            for parts in (*blocks, others)
            if len(parts) > 1 and filled.any()
        ]
        towers = re.fullmatch(_TOTALS, word) and (np.abs(values[row]) > 2 * largest).any()  # of rows that are not here
        return max(shares, default=1) >= 0.5 or bool(towers)

    found = []
    for word, rows in labels.items():
        verdicts = [sums_up(row, word) for row in rows[:_MOST_LOOKED_AT]]
        if np.mean(verdicts) > 0.75:
            found += rows
    return found


def _unlabelled(values: Array) -> list[int]:
    frame, filled = pd.DataFrame(values), np.isfinite(values)
    rest = frame.sum().to_numpy() - values
    towering = np.abs(values) == frame.abs().max().to_numpy()
    totals = towering & (values != 0) & (np.abs(values - rest) <= _ROUNDED * np.abs(values))
    found = np.flatnonzero((totals.sum(1) >= 2) & (2 * totals.sum(1) >= filled.sum(1))).tolist()
    if towering[-1, -1] and values[-1, -1] and np.isclose(values[-1, -1], rest[-1, -1], rtol=1e-6, atol=0):
        found.append(len(values) - 1)  # the target alone, where totals usually stand
    spreads, distances = frame.std().to_numpy(), np.abs(values - frame.mean().to_numpy())
    varying = spreads > 0
    remoteness = np.nan_to_num(distances[:, varying] / spreads[varying]).max(1, initial=0)
    for row in np.argsort(remoteness)[:_LEAST_PARTS]:
        counted, rounding = filled[row] & varying, _half_of_last_place(values[row])
        chance = len(values) * np.minimum(rounding[counted] / spreads[counted], 1).prod()
        if counted.sum() >= 2 and chance < _CHANCE and (distances[row] <= rounding)[counted].all():
            found.append(int(row))
    return found


def find(values: Array, texts: Sequence[Array], needs_label: bool) -> Array:
    """Their places. ``values`` has NaN where there is no number, and ``texts`` may hold labels."""
    with np.errstate(all="ignore"):  # sums may overflow, and then match nothing
        labels = _labels(texts)
        found = _labelled(values, labels) if labels else []
        rest = np.delete(np.arange(len(values)), found)
        if len(rest) > _LEAST_PARTS and values.shape[1] and not needs_label:
            found += rest[_unlabelled(values[rest])].tolist()
    return np.unique(found).astype(int)
