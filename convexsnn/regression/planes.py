"""A fitted function as plain arrays."""

from typing import Any, NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.regression.problem import Scaling

_ROWS_AT_ONCE = 4096
_HIGHEST_CAP = 4  # times its term's peak. A cap that no row reaches is arbitrary, and its height costs spikes.


def _pieces(x: Array) -> list[Array]:
    return np.split(x, range(_ROWS_AT_ONCE, len(x), _ROWS_AT_ONCE))


def _heights(terms: Array, x: Array) -> Array:
    """``(terms, planes, rows)``."""
    return (terms.reshape(-1, terms.shape[-1]) @ x.T).reshape(*terms.shape[:2], len(x))


class Planes(NamedTuple):
    """``line·x + Σ side · min(cap, max(0, term·x))`` in standard units, where x ends with a 1."""

    inputs: Scaling
    output: Scaling
    line: Array  # (K + 1,)
    terms: Array  # (terms, planes, K + 1), padded with planes of zeros
    sides: Array  # 1 or -1 for each term
    caps: Array  # infinite for most shapes
    peaks: Array  # each term's highest value on the training rows, before its cap

    @staticmethod
    def used_by(
        x: Array, inputs: Scaling, output: Scaling, line: Array, terms: Array, sides: Array, caps: Array
    ) -> "Planes":
        """Without the planes that are the highest for none of the rows ``x``. No data tell where those should lie."""
        used, peaks = np.zeros(terms.shape[:2], bool), np.zeros(len(terms))
        for piece in _pieces(x):
            heights = _heights(terms, piece)
            highest = heights.max(1, keepdims=True)
            used |= ((heights == highest) & (highest > 0)).any(2)
            peaks = np.maximum(peaks, highest.max((1, 2)))
        used_first = np.argsort(~used, axis=1, stable=True)[:, : used.sum(1).max()]
        terms = np.take_along_axis(terms * used[..., None], used_first[..., None], axis=1)
        kept = used.any(1)
        caps = np.where(np.isfinite(caps), np.minimum(caps, _HIGHEST_CAP * peaks), caps)
        return Planes(inputs, output, line, terms[kept], sides[kept], caps[kept], peaks[kept])

    def __call__(self, x: Array) -> Array:
        """By linear algebra, in the user's units."""

        def standard(design: Array) -> Array:
            highest = _heights(self.terms, design).max(1, initial=0)
            return design @ self.line + self.sides @ np.minimum(highest, self.caps[:, None])

        found = np.concatenate([standard(self.inputs.design(piece)) for piece in _pieces(x)])
        return self.output.centre + self.output.deviation * found

    def table(self, features: list[str]) -> tuple[list[str], list[list[Any]]]:
        """Names and rows, in the user's units. The function is ``Σ sign · min(cap, the term's highest plane)``."""
        (deviation,), (centre,) = self.output.deviation, self.output.centre

        def row(term: int, sign: float, cap: float, plane: Array, lift: float = 0.0) -> list[Any]:
            slopes = deviation * plane[:-1] * self.inputs.factor + 0.0  # which turns -0 into 0
            intercept = deviation * plane[-1] - slopes @ self.inputs.centre + lift
            return [term, int(sign), float(cap), float(intercept), *slopes.tolist()]

        rows = [row(0, 1, np.inf, self.line, centre)]
        for number, (term, side, cap) in enumerate(zip(self.terms, self.sides, self.caps, strict=True), start=1):
            planes = [np.zeros_like(self.line), *term[term.any(1)]]
            rows += [row(number, side, deviation * cap, plane) for plane in planes]
        own = ["term", "sign", "cap", "intercept"]
        return own + [f"{name} (slope)" if name in (*own, "target") else name for name in features], rows
