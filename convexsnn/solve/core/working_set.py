"""A network with too many atoms to write out. It slides on a dense network of those that have fired."""

import math
from typing import Protocol

import numpy as np

from convexsnn._arrays import Array
from convexsnn.solve.core import pacing
from convexsnn.solve.core.network import Network
from convexsnn.solve.core.slide import DenseNetwork, Precision

_VACANT = -1


class Atoms(Protocol):
    """As an operator."""

    length: int  # of an atom, without its ridge
    ridge: Array  # each atom's part along a coordinate of its own, which follow the others; or empty

    def synthesise(self, rates: Array) -> Array: ...

    def analyse(self, error: Array) -> Array: ...

    def written_out(self, entries: Array) -> Array: ...

    def fire(self, net: Network) -> None: ...


class WorkingSet(Network):
    def __init__(self, atoms: Atoms, entries: int, precision: Precision) -> None:
        super().__init__(entries, atoms.length + len(atoms.ridge))
        self.atoms = atoms
        self.precision = precision
        self.seated = np.zeros(0, np.int64)  # the entry in each place of ``part``
        self.part: DenseNetwork

    def fire(self) -> None:
        self.atoms.fire(self)

    def _mix(self, rates: Array) -> Array:
        shared = self.atoms.synthesise(rates)
        return np.r_[shared, self.atoms.ridge * rates] if len(self.atoms.ridge) else shared

    def _overlaps_with(self, error: Array) -> Array:
        length = self.atoms.length
        overlaps = self.atoms.analyse(error[:length])
        return overlaps + self.atoms.ridge * error[length:] if len(self.atoms.ridge) else overlaps

    def measure_error(self) -> None:
        np.subtract(self.target, self._mix(self.rates), out=self.error)

    def measure_overlaps(self) -> None:
        self.overlaps[:] = self._overlaps_with(self.error)

    def _most_seats(self) -> int:
        return min(pacing.MOST_KEPT // max(self.atoms.length, 1), math.isqrt(pacing.MOST_KEPT))

    def update(self) -> None:
        if self.fresh:
            self.seated = self.seated[:0]
        self.work = pacing.PASSES_OVER_FACE * len(self.rates)
        if self.sliding:
            self._slide()
        elif self.fresh and self.roughly:  # it is primed
            self.error[:] = self.target
        else:
            self.measure_error()
            self.measure_overlaps()
        self.fresh = False
        self.measure_margins()
        self.can_slide = int(np.count_nonzero((self.rates != 0) | (self.margins > 0))) <= self._most_seats()

    def _seat(self) -> None:
        """Put each entry with a rate into the part, and each that has fired."""
        wanted = np.flatnonzero((self.rates != 0) | (self.fired != 0))
        if len(wanted) >= len(self.seated):
            seats = len(wanted) + len(wanted) // 2 + 1  # spare ones, since a new part must be factorised anew
            coordinates = self.atoms.length + seats * bool(len(self.atoms.ridge))
            self.part = DenseNetwork(np.zeros((seats, coordinates)), self.precision, fresh=True)
            self.seated = np.full(seats, _VACANT)
            self.at_minimum = False
        is_held = np.isin(self.seated, wanted)
        if self.part.in_face[~is_held].any():
            self.part.fresh = True
            self.at_minimum = False
        self.seated[~is_held] = _VACANT
        new = np.setdiff1d(wanted, self.seated)
        places = np.flatnonzero(~is_held)[: len(new)]
        self.seated[places] = new
        self.part.atoms[places, : self.atoms.length] = self.atoms.written_out(new)
        self.part.excused[places] = False
        if len(self.atoms.ridge):
            self.part.atoms[places, self.atoms.length + places] = self.atoms.ridge[new]

    def _slide(self) -> None:
        self._seat()
        part = self.part
        length = self.atoms.length
        taken = self.seated != _VACANT
        entries = self.seated[taken]
        part.target[:length] = self.target[:length]
        part.positive_cost[:] = np.where(taken, self.positive_cost[self.seated], np.inf)
        part.negative_cost[:] = np.where(taken, self.negative_cost[self.seated], np.inf)
        part.rates[:] = self.rates[self.seated] * taken
        part.fired[:] = self.fired[self.seated] * taken
        part.sliding = True
        part.at_minimum = self.at_minimum
        part.laxness = self.laxness
        part.update()

        self.rates[entries] = part.rates[taken]
        self.error[:length] = part.error[:length]
        if len(self.atoms.ridge):
            self.error[length:] = -self.atoms.ridge * self.rates
        self.measure_overlaps()
        self.overlaps[entries] = part.overlaps[taken]
        self.forgiven = part.forgiven
        self.work += part.work

    def polish(self) -> None:
        used = int(np.count_nonzero(self.rates))
        self.sliding = self.can_slide and used * used * (self.atoms.length + used) <= pacing.MOST_POLISH_WORK
        if self.sliding:
            self.update()
            return
        sign = np.sign(self.rates)
        price = np.where(sign < 0, -self.negative_cost, self.positive_cost)
        sign *= self.positive_cost != -self.negative_cost  # with no kink at zero, a rate may cross it
        for _ in range(pacing.PRUNINGS):
            self.rates[:] += self.newton_step(self.rates != 0, self.overlaps - price)
            wrong = self.rates * sign < 0
            self.rates[wrong] = 0
            self.update()
            if not wrong.any():
                break

    def newton_step(self, support: Array, slope: Array) -> Array:
        """By conjugate gradients, for no more work than a few stages of spikes take."""
        (entries,) = support.nonzero()
        spread = np.zeros(len(support))
        step = np.zeros(len(entries))
        residual = direction = slope[entries]
        size = residual @ residual
        goal = pacing.GRADIENT_GOAL * size
        for _ in range(min(2 * len(entries), max(pacing.LEAST_ROUNDS, int(pacing.GRADIENT_OPERATIONS / len(support))))):
            if not size > goal:
                break
            spread[entries] = direction
            image = self._overlaps_with(self._mix(spread))[entries] + pacing.GRADIENT_RIDGE * direction
            length = size / (direction @ image)
            step = step + length * direction
            residual = residual - length * image
            earlier = size
            size = residual @ residual
            direction = residual + size / earlier * direction
        spread[entries] = step
        return spread
