"""The built-in surrogates as plain numbers, which is how ops and kernels take them."""

import dataclasses
from typing import Any, NamedTuple

from convexsnn import surrogates

BUILT_IN = (
    surrogates.FastSigmoid,
    surrogates.ArcTan,
    surrogates.Sigmoid,
    surrogates.Triangle,
    surrogates.Competitive,
    surrogates.Exponential,
)
FAST_SIGMOID, ARC_TAN, SIGMOID, TRIANGLE, COMPETITIVE, EXPONENTIAL = range(len(BUILT_IN))
_PARAMETERS = tuple(dataclasses.fields(kind)[0].name for kind in BUILT_IN)  # each has just one


class SurrogateCode(NamedTuple):
    kind: int  # its place in BUILT_IN
    parameter: float

    def decode(self) -> Any:
        return BUILT_IN[self.kind](self.parameter)


def encode(surrogate: surrogates.SpikeFunction) -> SurrogateCode | None:
    """None for a user's own function."""
    for kind, built_in in enumerate(BUILT_IN):
        if type(surrogate) is built_in:
            return SurrogateCode(kind, float(getattr(surrogate, _PARAMETERS[kind])))
    return None
