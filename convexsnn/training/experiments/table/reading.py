"""The rows and the columns that the keys under ``data`` select."""

import collections
import re
import sys
import zlib
from typing import Any, NamedTuple

import numpy as np
from omegaconf import DictConfig, ListConfig

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.tables import Table, encoding, examples, numbers, read_table
from convexsnn.tables.encoding import Column, Encoding
from convexsnn.tables.examples import Examples
from convexsnn.tables.header import key

_LEAST_ROWS = 10
_MOST_LISTED, _MOST_LONE = 40, 5  # features, and categories, in a note
_NAME_OF_A_COUNTER = re.compile(r"(^|[\W_])(id|index|idx|no|nr|number|row|obs|key|code|unnamed)($|[\W_])|^[#nix]$")
_ADVICE = "Correct it; or name its column in data.exclude=[a,b], or in data.categories=[a,b]."


class Dataset(NamedTuple):
    rows: Examples  # with the features' columns alone
    places: list[int]  # of those in the table
    target: str
    y: Array
    weights: Array
    warnings: list[str]

    def encoding(self, training: Array) -> Encoding:
        table, columns = self.rows.table, zip(self.places, self.rows.columns, strict=True)
        return Encoding([Column.of(table.names[p], values, training, table.unit(p)) for p, values in columns])

    def checksum(self, x: Array) -> int:
        weighted = [] if (self.weights == 1).all() else [self.weights]
        return zlib.crc32(np.column_stack([x, self.y, *weighted]).tobytes())


def names_of(given: Any) -> list[str]:
    if given is None:
        return []
    listed = given if isinstance(given, ListConfig) else [given]
    return [str(name) for name in listed]


def find_all(table: Table, names: list[str]) -> list[int]:
    """A name with a comma in it arrives from the command line in pieces."""
    known, places = set(map(key, table.names)), []
    while names:
        pieces = next((count for count in range(1, len(names) + 1) if key(",".join(names[:count])) in known), 1)
        places.append(table.find(",".join(names[:pieces])))
        names = names[pieces:]
    return places


def _usable(table: Table, places: list[int], text: set[int], asked_for: set[int]) -> list[int]:
    kept = []
    for place in places:
        column = table.columns[place]
        if place in text:
            cause = encoding.why_not_a_feature(encoding.as_text(column), place in asked_for)
        else:
            cause = "it is empty" if len(column) and all(map(numbers.is_blank, column)) else None
        if cause and place in asked_for:
            raise ValueError(f"{table.path}: the column {table.names[place]!r} cannot be a feature: {cause}")
        if cause:
            table.notes.append(f"{table.path}: the column {table.names[place]!r} was left out: {cause}.")
        else:
            kept.append(place)
    return kept


def _features(table: Table, data: DictConfig, taken: list[int]) -> tuple[list[int], set[int]]:
    """Their places, and which of them hold categories. ``taken`` are the target and the weights."""
    listed, excluded, forced = (find_all(table, names_of(data.get(k))) for k in ("features", "exclude", "categories"))
    places = table.others(*taken, *excluded) if data.features is None else [p for p in listed if p not in excluded]
    text = {place for place in places if place in forced or not numbers.holds_numbers(table.columns[place])}
    places = _usable(table, places, text, {*listed, *forced})
    if not places or len({*places, *taken}) < len(places) + len(taken):
        raise ValueError(f"data.features must be one or more distinct columns of {data.path} other than the target")
    return places, text.intersection(places)


def _about_counters(table: Table, places: list[int], columns: list[Array]) -> list[str]:
    """Warnings. A counter under a name such as "size" may be a measurement, and gets only a note."""
    warnings = []
    for place, values in zip(places, columns, strict=True):
        name = table.names[place]
        if encoding.is_text(values) or (values % 1 != 0).any():
            continue
        steps, advice = np.diff(values), f"If it measures nothing, leave it out with data.exclude=[{name}]."
        is_unique = np.diff(np.sort(values)).all()
        if _NAME_OF_A_COUNTER.search(key(re.sub(r"(?<=[a-z])(?=I[dD])", " ", name))) and is_unique:
            warnings.append(f"The feature {name!r} looks like a row counter or an identifier. {advice}")
        elif (steps > 0).all() and np.median(steps) == 1:
            table.notes.append(f"{table.path}: the feature {name!r} rises by 1 a row, like a counter. {advice}")
    return warnings


def _note_lone_categories(table: Table, places: list[int], columns: list[Array]) -> None:
    for place, values in zip(places, columns, strict=True):
        counts = collections.Counter(values if encoding.is_text(values) else ())
        totals = collections.Counter[str]()
        for text, count in counts.items():
            totals[key(text)] += count
        if lone := [repr(text) for text in counts if totals[key(text)] == 1]:
            listed = ", ".join(lone[:_MOST_LONE])
            table.notes.append(f"{table.path}: in {table.names[place]!r}, only one row has {listed}. A typing error?")


def _weights(rows: Examples, values: Array, name: str) -> Array:
    if len(negative := np.flatnonzero(values < 0)):
        raise ValueError(f"{rows.where(negative[0], name)} is negative, and data.weights must not be")
    if (values > 0).sum() < _LEAST_ROWS:
        raise ValueError(f"data.weights must be above 0 in at least {_LEAST_ROWS} rows")
    return values


def read(data: DictConfig) -> Dataset:
    """It prints its notes. A run that is resumed may lack the keys that are read with ``get``."""
    missing = data.get("missing", "error")
    _checks.choice("data.missing", missing, examples.MISSING)
    outputs = [str(data.target), *names_of(data.get("weights"))[:1]]
    options = {"encoding": data.encoding, "decimal": data.decimal, "sheet": data.sheet, "header": data.get("header")}
    table = read_table(data.path, [*outputs, *names_of(data.features)], **options)
    taken = [table.find(name) for name in outputs]
    if len(table.rows) < _LEAST_ROWS:
        raise ValueError(f"{data.path} has {len(table.rows)} rows of data, and a fit needs at least {_LEAST_ROWS}")
    if not numbers.holds_numbers(table.columns[taken[0]]):
        table.values(taken[:1], "The target must hold numbers.")
    places, text = _features(table, data, taken)
    policy = examples.Policy(missing, "data.missing=", _ADVICE)
    rows = examples.take(table, [*places, *reversed(taken)], text, policy, never_filled=taken)
    if len(rows.kept) < _LEAST_ROWS:
        raise ValueError(f"{data.path} has {len(rows.kept)} usable rows, and a fit needs at least {_LEAST_ROWS}")
    columns, (*weighted, y) = rows.columns[: len(places)], rows.columns[len(places) :]
    weights = _weights(rows, weighted[0], outputs[-1]) if weighted else np.ones(len(y))
    warnings = _about_counters(table, places, columns)
    _note_lone_categories(table, places, columns)

    names = [table.names[place] + " (categories)" * (place in text) for place in places]
    categories = (cell for values in columns if encoding.is_text(values) for cell in set(values))
    table.note_encoding([*names, table.names[taken[0]], *categories])
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    for note in (*table.notes, f"the features are {', '.join(names[:_MOST_LISTED])}{more}."):
        print(f"Note: {note}", file=sys.stderr)
    return Dataset(rows._replace(columns=columns), places, table.names[taken[0]], y, weights, warnings)
