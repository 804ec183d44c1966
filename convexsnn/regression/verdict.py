"""What cross-validation says about a fit, in words."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.regression.search import Search

_BEYOND_CHANCE = 3.0  # standard errors of the difference between two losses on the same rows
_WORTH_SAYING = 0.1  # of the line's loss
_BETTER_THAN_A_LINE = 0.02  # of its loss; picking the best of many steps gains about that much on pure noise
_NEARLY_AS_GOOD = 0.75  # the share of the free shape's gain that the opposite shape must reach
_ON_A_LINE = 1e-7  # a miss, in the target's deviations, that is only rounding


class Verdict(NamedTuple):
    misfit: str | None  # the data contradict the shape or the signs
    linear: str | None  # the fit is no better than a line


class _Comparison:
    def __init__(self, search: Search) -> None:
        self.problem = problem = search.problem
        self.line = problem.held_misses(problem.free_lines)
        self.own = search.best_misses(problem.options.shape)

    def gain(self, misses: Array) -> float:
        """Over the fit, as a share of the line's loss."""
        ratio = self.problem.score_ratio
        return ratio(self.own, self.line) - ratio(misses, self.line)

    def is_clearly_better(self, misses: Array) -> bool:
        beyond_chance = self.problem.standard_errors(self.own, misses) > _BEYOND_CHANCE
        return bool(beyond_chance and self.gain(misses) > _WORTH_SAYING and np.abs(self.own).max() > _ON_A_LINE)


def _misfit(search: Search, compared: _Comparison, prefix: str) -> str | None:
    shape = search.problem.options.shape
    if compared.is_clearly_better(compared.line):
        return f"The data contradict {prefix}monotone: a straight line without those signs fits clearly better."
    if shape == "any":
        return None
    opposite = "concave" if shape == "convex" else "convex"
    mirrored, free = search.best_misses(opposite), search.best_misses("any")
    if compared.is_clearly_better(mirrored) and compared.gain(mirrored) >= _NEARLY_AS_GOOD * compared.gain(free):
        finding, better = f"The data do not look {shape}, but {opposite}", opposite
    elif compared.is_clearly_better(free):
        finding, better = "The data look neither convex nor concave", "any"
    else:
        return None
    share = 1 - search.problem.score_ratio(search.best_misses(better), compared.own)
    return f"{finding}: on held-out rows, {prefix}shape={better} lowers the loss by {share:.0%}. Try that."


def of(search: Search, prefix: str = "") -> Verdict:
    """``prefix`` stands before the names of options."""
    compared, linear = _Comparison(search), None
    if compared.gain(compared.line) > -_BETTER_THAN_A_LINE:
        linear = "The fit is no better than a linear one on held-out rows."
    return Verdict(_misfit(search, compared, prefix), linear)
