"""The estimator's inputs, as columns for ``tables.encoding``."""

from typing import Any

import numpy as np
import pandas as pd

from convexsnn._arrays import Array
from convexsnn.tables import encoding, numbers


def where(row: int, name: str) -> str:
    return f"row {row}, column {name!r} of X"


def unnamed(place: int) -> str:
    """What scikit-learn calls a column whose label is not text."""
    return f"x{place}"


def by_feature_name(name: str, given: Any, frame: Any) -> dict[str, Any]:
    """A mapping from the labels of a frame whose columns are ``unnamed``. An array's labels are its positions."""
    labels, renamed = list(frame.columns), {}
    for label, value in given.items():
        places = [place for place, own in enumerate(labels) if own == label]
        if len(places) != 1 and not isinstance(label, str):
            raise ValueError(f"{name} names {label!r}, but the columns of X are {', '.join(map(repr, labels))}")
        renamed[unnamed(places[0]) if places else label] = value
    return renamed


def holds_text(series: Any) -> bool:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return True
    return pd.api.types.infer_dtype(series, skipna=True) == "string"


def as_categories(series: Any, name: str) -> Array:
    """It refuses numbers: one cell such as "?" makes pandas read a whole column of them as text."""
    cells = encoding.as_text(series)
    if not isinstance(series.dtype, pd.CategoricalDtype) and any(cells) and numbers.holds_numbers(cells):
        raise ValueError(
            f"Column {name!r} of X holds numbers as text. Convert it with pandas.to_numeric, "
            "or if they are categories, with astype('category')."
        )
    return cells


def as_numbers(series: Any, name: str) -> Array:
    try:
        if series.dtype.kind in "cmM":
            raise TypeError(f"it holds {series.dtype}")
        values = series.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {name!r} of X must hold real numbers: {error}") from None
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise ValueError(f"{where(infinite[0], name)} holds infinity")
    return values


def refuse_missing(columns: list[Array], names: list[str]) -> None:
    for values, name in zip(columns, names, strict=True):
        if len(empty := np.flatnonzero(encoding.is_missing(values))):
            raise ValueError(
                f"{where(empty[0], name)} is NaN. Drop such rows, or set missing='fill' for the column's median."
            )
