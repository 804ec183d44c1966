"""From columns of numbers or of text to the features of a model, and what the model remembers of them."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from convexsnn._arrays import Array
from convexsnn.tables.header import key, label

MOST_CATEGORIES = 100
_FAR = 0.5  # how far a value must lie outside the training range to be counted, in widths of that range
_ROUNDING = 1e-6  # relative, for a column that was constant
Where = Callable[[int, str], str]  # a cell's place in words, from its row's index and its column's name


def is_text(values: Array) -> bool:
    """Text is an array of objects, with "" for an empty cell. Numbers are floats, with NaN."""
    return values.dtype.kind == "O"


def is_missing(values: Array) -> Array:
    return values == "" if is_text(values) else np.isnan(values)


def as_text(cells: Any) -> Array:
    """Each cell without stray spaces."""
    places, distinct = pd.factorize(np.asarray(cells, dtype=object))
    return np.array([*map(label, distinct), ""], dtype=object)[places]  # a missing cell's place is -1


def _categories(values: Array) -> list[str]:
    """Those that differ only in letter case are one."""
    return sorted({key(text): text for text in sorted(set(values), reverse=True)}.values())


def why_not_a_feature(values: Array, asked_for: bool = False) -> str | None:
    """None for a column that can be one. A column that was ``asked_for`` only has to be possible."""
    filled = values[~is_missing(values)]
    if not len(filled):
        return "it is empty"
    if not is_text(values):
        return None
    count = len(_categories(filled))
    if count > MOST_CATEGORIES or (not asked_for and count > max(len(filled) / 2, 1)):
        return f"it holds {count:,} different texts in {len(filled):,} rows, too many for categories"
    if not asked_for and len(filled) < len(values) / 2:
        return "it holds text, and most of it is empty"
    return None


class Column(NamedTuple):
    name: str
    categories: list[str]  # empty for numbers
    lowest: float = -np.inf
    highest: float = np.inf
    median: float | None = None  # fills an empty cell
    unit: str = ""  # that the training file gave it

    @staticmethod
    def of(name: str, values: Array, training: Any = slice(None), unit: str = "") -> "Column":
        """The categories are those of all rows. The rest comes from the ``training`` rows."""
        if is_text(values):
            return Column(name, _categories(values))
        seen = values[training][~np.isnan(values[training])]
        seen = seen if len(seen) else np.zeros(1)
        return Column(name, [], float(seen.min()), float(seen.max()), float(np.median(seen)), unit)

    @property
    def marked(self) -> list[str]:
        """The categories that get a feature. Of two, one says it all."""
        return self.categories[1:] if len(self.categories) == 2 else self.categories

    @property
    def features(self) -> list[str]:
        return [f"{self.name}={category}" for category in self.marked] or [self.name]

    def encode(self, values: Array, where: Where) -> Array:
        """``(rows, features)``, with empty cells filled."""
        if not self.categories:
            if self.median is None and len(empty := np.flatnonzero(np.isnan(values))):
                raise ValueError(f"{where(empty[0], self.name)} is empty, and this model has no value to fill it with")
            return np.where(np.isnan(values), self.median or 0.0, values)[:, None]
        places, distinct = pd.factorize(values)
        known = {key(category): place for place, category in enumerate(self.categories)}
        found = np.array([known.get(key(text), -1) for text in distinct], dtype=int)[places]
        if len(unseen := np.flatnonzero((found < 0) & (values != ""))):
            raise ValueError(
                f"{where(unseen[0], self.name)} holds {values[unseen[0]]!r}, a category that the model has not seen. "
                f"It knows {', '.join(map(repr, self.categories))}."
            )
        each = found[:, None] == np.arange(len(self.categories))
        even = np.where(found[:, None] < 0, 1 / len(self.categories), each)  # for an empty cell, if training had none
        return even[:, -len(self.marked) :]

    def far_outside(self, values: Array) -> Array:
        if self.categories:
            return np.zeros(len(values), bool)
        slack = _FAR * self.highest - _FAR * self.lowest or _ROUNDING * abs(self.highest)
        return (values < self.lowest - slack) | (values > self.highest + slack)


class Encoding(NamedTuple):
    columns: list[Column]

    @property
    def features(self) -> list[str]:
        return [feature for column in self.columns for feature in column.features]

    def encode(self, columns: Sequence[Array], where: Where) -> Array:
        return np.hstack([column.encode(values, where) for column, values in zip(self.columns, columns, strict=True)])

    def far_outside(self, columns: Sequence[Array], where: Where) -> str | None:
        """A sentence that counts the rows that lie far outside the training range, if there are any."""
        far = np.column_stack([own.far_outside(values) for own, values in zip(self.columns, columns, strict=True)])
        if not far.any():
            return None
        row, place = np.argwhere(far)[0]
        column = self.columns[place]
        return (
            f"{far.any(1).sum():,} of {len(far):,} rows lie far outside the training range, where the prediction is an "
            f"extrapolation. First, {where(row, column.name)} holds {columns[place][row]:g}, and training saw "
            f"{column.lowest:g} to {column.highest:g}."
        )

    def metadata(self) -> dict[str, str | list[str]]:
        """For ``model.pt``."""
        return {"features": self.features, "columns": [json.dumps(column._asdict()) for column in self.columns]}

    @staticmethod
    def from_metadata(metadata: Mapping[str, Any]) -> "Encoding":
        """A model may know no more than the names of its features."""
        if "columns" not in metadata:
            return Encoding([Column(name, []) for name in metadata["features"]])
        try:
            return Encoding([Column(**json.loads(column)) for column in metadata["columns"]])
        except (TypeError, ValueError):
            raise ValueError("the model's description of its columns is damaged") from None
