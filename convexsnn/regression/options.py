"""What a user asks of a fit."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from convexsnn import _options
from convexsnn._arrays import Array
from convexsnn.tables.encoding import Encoding
from convexsnn.tables.header import key

SHAPES = ("convex", "concave", "any")


class Options(NamedTuple):
    shape: str
    signs: Array  # of each encoded feature's slopes; 0 leaves them free
    quantile: float | None = None
    num_neurons: int | None = None  # planes in one fit; None leaves it to cross-validation


def _sign_of_each_column(name: str, monotone: Any, encoding: Encoding) -> list[Any]:
    names = [column.name for column in encoding.columns]
    if hasattr(monotone, "items"):
        signs: list[Any] = [0] * len(names)
        for column, sign in monotone.items():
            unnamed = f"x{column}" if isinstance(column, int) else None  # as an array's columns are called
            places = [place for place, own in enumerate(names) if own in (str(column), unnamed)]
            places = places or [place for place, own in enumerate(names) if key(own) == key(column)]
            if len(places) != 1:
                raise ValueError(f"{name} names {column!r}, but the features are {', '.join(names)}")
            signs[places[0]] = sign
        return signs
    if not isinstance(monotone, Iterable) or isinstance(monotone, str):
        return [0 if monotone is None or column.categories else monotone for column in encoding.columns]
    if len(signs := list(monotone)) != len(names):
        raise ValueError(f"{name} has {len(signs)} entries, but there are {len(names)} features: {', '.join(names)}")
    return signs


def _signs(name: str, monotone: Any, encoding: Encoding) -> Array:
    signs = []
    for column, sign in zip(encoding.columns, _sign_of_each_column(name, monotone, encoding), strict=True):
        if not isinstance(sign, numbers.Real) or sign not in (1, -1, 0):
            raise ValueError(f"{name} must be 1, -1 or 0, for all features or for each; got {sign!r}")
        if sign and column.categories:
            raise ValueError(f"{name} must be 0 for {column.name!r}: for ordered categories, give their ranks")
        signs += [sign] * len(column.features)
    return np.array(signs, float)


def checked(given: Mapping[str, Any], encoding: Encoding, prefix: str = "") -> Options:
    """From ``shape``, ``monotone`` and ``quantile``. An error puts ``prefix`` before their names."""
    _options.choice(f"{prefix}shape", given["shape"], SHAPES)
    quantile = given.get("quantile")
    if quantile is not None and not (isinstance(quantile, numbers.Real) and 0 < float(quantile) < 1):
        raise ValueError(f"{prefix}quantile must lie between 0 and 1, got {quantile!r}")
    signs = _signs(f"{prefix}monotone", given.get("monotone"), encoding)
    return Options(given["shape"], signs, None if quantile is None else float(quantile))
