"""Checks of plain options, which name the option and the cause. They need no torch."""

import math
import numbers
from collections.abc import Collection
from typing import Any

MOST_STEPS = 10**9  # of one run: minutes for a single small item


def number(name: str, value: Any, *, positive: bool = False) -> None:
    """Require a finite real number that is at least 0, or above 0 if ``positive``."""
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, (int, numbers.Real))):
        raise ValueError(f"{name} must be a number, got {value!r}")
    if value < 0 or not value < math.inf or (positive and value == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be finite and {kind}, got {value}")


def below_one(name: str, value: Any) -> None:
    """Require a number from 0 up to, but without, 1."""
    number(name, value)
    if value >= 1:
        raise ValueError(f"{name} must be below 1, got {value}")


def count(name: str, value: Any, *, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")


def steps(name: str, time: float, dt: float) -> int:
    """The whole steps of ``dt`` in ``time``, if there are not more than a run can take."""
    if time / dt > MOST_STEPS:
        raise ValueError(
            f"{name} / dt is {time / dt:.3g} steps, and the limit is {MOST_STEPS:.0e}: raise dt, or lower {name}"
        )
    return round(time / dt)


def choice(name: str, value: Any, allowed: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
