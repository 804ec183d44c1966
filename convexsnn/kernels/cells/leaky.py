"""The neuron of ``LIF``, ``Neurons`` and ``Readout``. With the input I and the last step's spikes s, a step is::

r = (1 - s) u + s ρ (hard), or u - ϑ s (soft), or u       the voltage after its reset
c ← κ c + I                                               κ = 0 without a synapse
w ← w + rate (coupling r + jump s - w)                    w = 0 without adaptation
u ← λ r + g (c - w)                                       g = 1 - λ if averaged, and else 1
u ← u - ϑ s                                               only for the reset "subtract"
s ← [Re u > ϑ]

Its constants are stored as raw values that may hold anything, with a ``phase`` if λ is complex.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from convexsnn._spikes import spike
from convexsnn.surrogates import SpikeFunction

RESETS = ("hard", "soft", "subtract", "none")
# A layer has these, as far as they are not None. A bias is one more.
CONSTANTS = ("raw_decay", "phase", "threshold", "raw_synapse", "raw_adaptation", "adaptation_range", "reset_voltage")
RATE, COUPLING, JUMP, ADAPTATION_ROWS = range(4)  # the constants of adaptation, and their number
# The step takes each row of these as a constant of its own.
ROW_NAMES = {
    "raw_adaptation": tuple(f"raw_adaptation[{row}]" for row in range(ADAPTATION_ROWS)),
    "adaptation_range": tuple(f"adaptation_range[{row}, {end}]" for row in range(ADAPTATION_ROWS) for end in (0, 1)),
}


def folded(raw: Tensor) -> Tensor:
    """Reflected at 0 and 1. Unlike a clamp or a sigmoid, that leaves it a gradient everywhere."""
    size = raw.remainder(2)
    return torch.where(size > 1, 2 - size, size)


def decay_parts(raw_decay: Tensor, phase: Tensor | None) -> list[Tensor]:
    """λ's real part, and its imaginary part if it has one."""
    size = folded(raw_decay)
    return [size] if phase is None else [size * phase.cos(), size * phase.sin()]


def _within(raw: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
    return lowest + (highest - lowest) * folded(raw)


def adaptation_within(raw: Tensor, ranges: Tensor) -> Tensor:
    """Each row of ``raw``, folded and then stretched over its row (lowest, highest) of ``ranges``."""
    return _within(raw, *ranges.T.reshape(2, -1, *[1] * (raw.dim() - 1)))


class Leaky(NamedTuple):
    """The options. Which constants it is given settles the rest."""

    reset: str
    detached: bool  # no gradient passes through the spikes that cause a reset
    averaged: bool

    def step(
        self, surrogate: SpikeFunction, current: Tensor, state: Sequence[Tensor], constants: Mapping[str, Tensor]
    ) -> list[Tensor]:
        now = dict(zip(variables_for(constants), state, strict=True))
        u = now["voltage"]
        s, threshold = (now["spikes"], constants["threshold"]) if "spikes" in now else (torch.zeros_like(u),) * 2
        fired = s.detach() if self.detached else s
        kept = 1 - fired if self.reset == "hard" else 1
        u = u - threshold * fired if self.reset == "soft" else kept * u
        if "reset_voltage" in constants:
            u = u + fired * constants["reset_voltage"]
        drive = current + constants.get("bias", 0)
        if "current" in now:
            drive = now["current"] = folded(constants["raw_synapse"]) * now["current"] + drive
        if "adaptation" in now:
            rate, coupling, jump = (_of_adaptation(constants, row) for row in range(ADAPTATION_ROWS))
            now["adaptation"] = now["adaptation"] + rate * (coupling * u + jump * s - now["adaptation"])
            drive = drive - now["adaptation"]
        fade, *turning = decay_parts(constants["raw_decay"], constants.get("phase"))
        now["voltage"] = fade * u + ((1 - fade) * drive if self.averaged else drive)
        if turning:
            (turn,) = turning
            imaginary = kept * now["imaginary"]
            now["voltage"] = now["voltage"] - turn * imaginary
            now["imaginary"] = fade * imaginary + turn * u
        if self.reset == "subtract":
            now["voltage"] = now["voltage"] - threshold * fired
        if "spikes" in now:
            now["spikes"] = spike(now["voltage"] - threshold, surrogate)
        return list(now.values())


def _of_adaptation(constants: Mapping[str, Tensor], row: int) -> Tensor:
    lowest, highest = (constants[f"adaptation_range[{row}, {end}]"] for end in (0, 1))
    return _within(constants[f"raw_adaptation[{row}]"], lowest, highest)


def variables_for(constants: Mapping[str, Tensor]) -> tuple[str, ...]:
    """The last is the output: the spikes, or the voltage's real part if there is no threshold."""
    adapts = "raw_adaptation" in constants or "raw_adaptation[0]" in constants
    optional = ("imaginary",) * ("phase" in constants) + ("current",) * ("raw_synapse" in constants)
    return optional + ("adaptation",) * adapts + ("voltage",) + ("spikes",) * ("threshold" in constants)
