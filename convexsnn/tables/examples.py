"""The rows of a table that a model can take: without totals, and with a decision on each empty cell."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.tables import encoding, numbers, summaries
from convexsnn.tables.table import Table

MISSING = ("error", "drop", "fill")
_MOST_NAMED = 5  # rows in a note


class Policy(NamedTuple):
    missing: str  # one of MISSING
    option: str  # how the user sets that, up to its value
    advice: str = ""  # for text in a column of numbers
    needs_label: bool = False  # for a row to count as a summary: one may well ask for a prediction at the mean


class Examples(NamedTuple):
    table: Table
    kept: Array  # the indices of the table's rows
    columns: list[Array]  # as ``encoding`` takes them

    def where(self, row: int, name: str) -> str:
        return self.table.where(self.kept[row], name)


def _note(table: Table, rows: Any, what: str) -> None:
    """``rows`` is a mask."""
    if numbers_shown := table.rows[rows].tolist():
        listed = ", ".join(map(str, numbers_shown[:_MOST_NAMED]))
        more = f" and {len(numbers_shown) - _MOST_NAMED:,} more" if len(numbers_shown) > _MOST_NAMED else ""
        table.notes.append(f"{table.path}: {what}: row{'s' * (len(numbers_shown) > 1)} {listed}{more}.")


def _blank(table: Table, place: int, values: Array) -> Array:
    blank = np.isnan(values)
    blank[blank] = [numbers.is_blank(cell) for cell in table.columns[place][blank]]
    return blank


def take(
    table: Table, places: Sequence[int], text: Collection[int], policy: Policy, never_filled: Collection[int] = ()
) -> Examples:
    """The columns ``places``, of which those in ``text`` hold categories, and the others numbers."""
    numeric = [place for place in places if place not in text]
    values = table.numbers_in(numeric)
    columns = dict(zip(numeric, values.T, strict=True))
    is_summary = np.zeros(len(table.rows), bool)
    unsure = (place for place in range(len(table.names)) if place not in columns or np.isnan(columns[place]).any())
    is_summary[summaries.find(values, [table.columns[place] for place in unsure], policy.needs_label)] = True
    _note(table, is_summary, "left out as a total or a mean of other rows")

    columns |= {place: encoding.as_text(table.columns[place]) for place in text}
    empty = np.column_stack([columns[p] == "" if p in text else _blank(table, p, columns[p]) for p in places])
    no_value = np.column_stack([empty[:, i] if p in text else ~np.isfinite(columns[p]) for i, p in enumerate(places)])
    table.refuse(no_value & ~empty & ~is_summary[:, None], places, policy.advice, of_any_cell=True)
    empty[is_summary] = False
    if policy.missing == "error":
        advice = f"{policy.option}drop leaves out such rows, and {policy.option}fill fills in the column's median."
        table.refuse(empty, places, advice, of_any_cell=True)
    dropped = empty[:, [policy.missing == "drop" or place in never_filled for place in places]].any(1)
    _note(table, dropped, "left out for an empty cell")
    _note(table, empty.any(1) & ~dropped, "empty cells were filled")
    kept = np.flatnonzero(~(is_summary | dropped))
    return Examples(table, kept, [columns[place][kept] for place in places])
