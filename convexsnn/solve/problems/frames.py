"""From a quadratic program's matrices to a network with unit atoms.

The objective's metric is whitened, so that ``x = basis @ w`` and the network's error is w. The equalities fix the last
coordinates of w, one for each lone neuron, and the other rows are left with the rest. That is the same feasible set,
but without the wedges in which neurons would spend their spikes on each other.

The products skip zeros, so bounds on x itself and a diagonal P cost next to nothing.
"""

import itertools
import math

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.records import Flags, Matrix, Places, Reals, Record, Stack, compiled, helper
from convexsnn.solve._inputs import batch_shape, by_item
from convexsnn.solve.core.algebra import add, add_mix, assign, clear, dot, larger, largest, lower_flags, multiply, times
from convexsnn.solve.problems import curvature

_EQUILIBRATIONS = 10  # each halves the unevenness in decades, so these even out the whole range of float64
_EVEN = 3  # columns within this factor of 1 need no more of them
_ASYMMETRY = 1e-10  # of √(P_ii P_jj). So much is rounding in any dtype; more takes a closer look.
_NO_CURVATURE = 1e-300  # stands in for a zero on the diagonal, and lets nothing else in its row pass
_CACHED = 2**16  # numbers of the basis that a product goes through at a time: half a megabyte

# Equalities are taken in passes. Each takes those with this share of their length outside the earlier ones' span, so
# that a nearly dependent one cannot magnify the rounding of those that follow.
_FIRST_SHARE, _NEXT_SHARE, _PASSES = 1e-2, 1e-4, 4
_RANK = 1e-12  # of its terms, for what an independent equality has outside that span
_EMPTY = 1e-11  # and for what any other row must have; above _RANK
_SPAN_ROUNDING = 1e-15  # over the least share that an equality had: how far the span itself may be off

# Each of these is a share of P's largest eigenvalue, in even units.
_REGULAR = 1e-8  # if a lower bound on the smallest is above this, P can be whitened as it is
_FIRST_PROXIMITY = 0.03  # more makes the first steps short, and less makes their networks ill-conditioned
_WEAKENING = 4.0  # from one level of the proximity to the next

_serials = itertools.count(1)


class Matrices(Record):
    """Those of a batch."""

    P: Stack
    A: Stack
    costs: Reals  # the size of each variable's linear term
    units: Matrix  # the frames note their even units here, for the gradients
    serial: int  # which no others share
    single: bool  # whether they were given in float32

    def __init__(self, P: Array, A: Array, costs: Array, single: bool) -> None:
        """P and A may have any leading axes."""
        self.leading = {"P": P.shape[:-2], "A": A.shape[:-2]}
        self.stack = batch_shape(**self.leading)
        P = by_item(P, self.stack, axes=2)
        A = by_item(A, self.stack, axes=2)
        super().__init__(P=P, A=A, costs=costs, units=np.ones(P.shape[:2]), serial=next(_serials), single=single)


class Frame(Record):
    """The matrices of the item in hand."""

    matrices: Matrices
    at: int  # their place there
    serial: int  # of the ``Matrices`` that they were loaded from

    P: Matrix
    A: Matrix
    size_of_P: Matrix  # |P|, entry by entry, as is the next
    size_of_A: Matrix  # transposed
    curvature: float  # the largest entry of P
    lengths: Reals  # the largest entry of each row of A, or 1
    coupling: Reals  # 1 for a row with several variables. A bound on one says nothing of its unit.
    units: Reals  # of x, in which the entries of P and A are most even
    scaled_lengths: Reals  # of the rows in those units
    most: float  # a bound on P's eigenvalues in them

    fixed: Flags  # the rows that are equalities
    stiffness: Reals  # the weight of each one's squared miss, where the metric needs that to be regular
    singular: bool  # or nearly so, even with that. A linear objective does not count.
    level: int  # how often the proximity has been weakened
    proximity: Reals  # the weight of each variable's squared distance from the centre of a proximal step

    basis: Matrix
    reach: Reals  # the length of each of its rows
    lone: int
    blur: float  # of the equalities' span, as a share of a row's terms
    rows: Places  # of A, for each entry: the independent equalities first
    # Each row in w, times its stretch. Its free part has unit length, or else its own lone coordinate is 1.
    atoms: Matrix
    stretch: Reals  # 0 for a row that the equalities settle. Its atom is then not stretched.

    by_variable: Reals  # scratch, as are the next three
    by_coordinate: Reals
    by_row: Reals
    is_lone: Flags

    def __init__(self, n: int, m: int) -> None:
        super().__init__(
            **{name: np.zeros((n, n)) for name in ("P", "size_of_P", "basis")},
            **{name: np.zeros((m, n)) for name in ("A", "atoms")},
            **{name: np.zeros(n) for name in ("units", "proximity", "reach", "by_variable", "by_coordinate")},
            **{
                name: np.zeros(m)
                for name in ("lengths", "coupling", "scaled_lengths", "stiffness", "stretch", "by_row")
            },
            **{name: np.zeros(m, bool) for name in ("fixed", "is_lone")},
            matrices=None,
            size_of_A=np.zeros((n, m)),
            rows=np.zeros(m, np.uint32),
        )

    @compiled
    def load(self) -> None:
        """Take the matrices ``at``, and find their even units."""
        matrices = self.matrices
        P = matrices.P[self.at]
        A = matrices.A[self.at]
        is_uneven = False
        for i in range(len(P)):
            for k in range(len(P)):
                self.P[i, k] = (P[i, k] + P[k, i]) / 2
                self.size_of_P[i, k] = abs(self.P[i, k])
                is_uneven |= (P[i, k] - P[k, i]) ** 2 > _ASYMMETRY**2 * P[i, i] * P[k, k]
        if is_uneven:
            self.check_curvature()
        for row in range(len(A)):
            count = 0
            for k in range(len(P)):
                self.A[row, k] = A[row, k]
                self.size_of_A[k, row] = abs(A[row, k])
                count += A[row, k] != 0
            self.coupling[row] = count > 1
        self.curvature = 0.0
        for k in range(len(P)):
            self.curvature = larger(self.curvature, largest(self.P[k]))
            self.units[k] = 1.0
        _measure_rows(self, self.lengths)
        _even_out(self)
        assign(matrices.units[self.at], self.units)
        self.serial = matrices.serial

    def check_curvature(self) -> None:
        """For a P that is not plainly symmetric and positive semidefinite."""
        matrices = self.matrices
        places = np.arange(math.prod(matrices.leading["P"])).reshape(matrices.leading["P"])
        name = f"P (matrix {np.broadcast_to(places, matrices.stack).flat[self.at]})" if places.size > 1 else "P"
        self.P[:] = curvature.checked(name, matrices.P[self.at], matrices.single)
        np.abs(self.P, out=self.size_of_P)

    @compiled
    def prepare(self) -> None:
        """For the present units and equalities."""
        _measure_rows(self, self.scaled_lengths)
        times(self.by_variable, self.size_of_P, self.units)
        self.most = _largest_product(self.by_variable, self.units)
        self.level = 0
        clear(self.stiffness)
        clear(self.proximity)
        self.singular = False
        if self.curvature > 0 and not (self.factorise() and _is_regular(self)):
            self.stiffen()
        self.whiten()

    @compiled
    def stiffen(self) -> None:
        """P is singular, or nearly so. It may still be regular where the equalities hold, as in control problems."""
        for k in range(len(self.P)):
            self.proximity[k] = larger(curvature.FLAT * self.P[k, k], _NO_CURVATURE)
        if not self.factorise():
            self.check_curvature()
        clear(self.proximity)
        for row in range(len(self.A)):
            self.stiffness[row] = self.fixed[row] * self.most / self.scaled_lengths[row] ** 2
        self.singular = not (largest(self.stiffness) and self.factorise() and _is_regular(self))
        if self.singular:
            clear(self.stiffness)

    @compiled
    def factorise(self) -> bool:
        """Write the metric as LᵀL, and make L⁻¹ the basis. Returns whether it is positive definite."""
        n = len(self.P)
        basis = self.basis
        weights = self.by_variable
        for i in range(n):
            assign(basis[i], self.P[i])
            basis[i, i] += self.proximity[i]
        for row in range(len(self.A)):
            for i in range(n if self.stiffness[row] else 0):
                if self.A[row, i]:
                    add(basis[i], self.stiffness[row] * self.A[row, i], self.A[row])
        for i in range(n - 1, -1, -1):  # from the last row, so that each product is of the rows' first columns
            for later in range(i + 1, n):
                weights[later] = basis[later, i]
                basis[i, later] = 0.0
            add_mix(basis[i, : i + 1], -1.0, weights[i + 1 :], basis[i + 1 :])
            if not 0 < basis[i, i] < np.inf:
                return False
            multiply(basis[i, : i + 1], 1 / math.sqrt(basis[i, i]))
        for i in range(n):
            inverse = 1 / basis[i, i]
            assign(weights[:i], basis[i])
            clear(basis[i, :i])
            add_mix(basis[i, :i], -inverse, weights[:i], basis)
            basis[i, i] = inverse
            self.reach[i] = math.sqrt(dot(basis[i], basis[i]))
        return True

    @compiled
    def whiten(self) -> None:
        """At the present level. A regular metric must have been factorised just before."""
        if self.singular or not self.curvature:
            weight = _FIRST_PROXIMITY * self.most * _WEAKENING**-self.level if self.curvature else 1.0
            for k in range(len(self.P)):
                self.proximity[k] = weight / self.units[k] ** 2
            if not self.factorise():
                self.refuse()
        terms = self.by_row
        clear(terms)
        add_mix(terms, 1.0, self.reach, self.size_of_A)
        lower_flags(self.is_lone)
        self.lone = 0
        self.blur = _EMPTY
        if _any(self.fixed):
            self.turn_to_equalities()
        entry = self.lone
        for row in range(len(self.A)):
            if not self.is_lone[row]:
                self.rows[entry] = row
                entry += 1
        _make_atoms(self, terms)

    def refuse(self) -> None:
        raise ValueError("The entries of P and A are too large, or too far apart, for float64: rescale the problem")

    @compiled
    def turn_to_equalities(self) -> None:
        """Each independent one takes the last free coordinate for itself, by a reflection of the basis."""
        n = len(self.P)
        terms = self.by_row
        whitened = self.by_coordinate
        share = _FIRST_SHARE
        for _ in range(_PASSES):
            for row in range(len(self.A)):
                if self.is_lone[row] or not self.fixed[row]:
                    continue
                clear(whitened)
                add_mix(whitened, 1.0, self.A[row], self.basis)
                free = whitened[: n - self.lone]
                length = math.sqrt(dot(free, free))
                if length > larger(share * math.sqrt(dot(whitened, whitened)), _RANK * terms[row]):
                    self.blur = larger(self.blur, _SPAN_ROUNDING * terms[row] / length)
                    _reflect(self.basis, free, length)
                    self.is_lone[row] = True
                    self.rows[self.lone] = row
                    self.lone += 1
            share *= _NEXT_SHARE


@helper
def _any(flags: Array) -> bool:
    found = False
    for k in range(len(flags)):
        found |= flags[k]
    return found


@helper
def _largest_product(a: Array, b: Array) -> float:
    top = 0.0
    for k in range(len(a)):
        top = larger(top, a[k] * b[k])
    return top


@helper
def _measure_rows(frame: Frame, lengths: Array) -> None:
    """The largest entry of each in the present units, or 1."""
    clear(lengths)
    for k in range(len(frame.units)):
        unit = frame.units[k]
        for row in range(len(lengths)):
            lengths[row] = larger(lengths[row], unit * frame.size_of_A[k, row])
    for row in range(len(lengths)):
        lengths[row] = lengths[row] if lengths[row] else 1.0


@helper
def _even_out(frame: Frame) -> None:
    """Ruiz's equilibration, from units of 1."""
    units = frame.units
    columns = frame.by_variable
    weights = frame.by_row
    assign(weights, frame.lengths)
    for _ in range(_EQUILIBRATIONS):
        for row in range(len(weights)):
            weights[row] = frame.coupling[row] / weights[row]
        for k in range(len(units)):
            columns[k] = units[k] * _largest_product(frame.size_of_P[k], units)
        top = largest(columns) or 1.0
        is_even = True
        for k in range(len(units)):
            columns[k] = larger(columns[k] / top, units[k] * _largest_product(frame.size_of_A[k], weights))
            is_even &= not 0 < columns[k] <= 1 / _EVEN
        if is_even:
            break
        for k in range(len(units)):
            units[k] /= math.sqrt(columns[k] or 1.0)
        _measure_rows(frame, weights)

    costs = frame.matrices.costs  # a variable that is in neither matrix has only its cost to go by
    usual = 0.0
    for k in range(len(units)):
        usual = larger(usual, costs[k] * units[k] if columns[k] else 0.0)
    for k in range(len(units)):
        if costs[k] and not columns[k]:
            units[k] = (usual or 1.0) / costs[k]


@helper
def _is_regular(frame: Frame) -> bool:
    """The trace of the inverse bounds the smallest eigenvalue."""
    trace = 0.0
    for k in range(len(frame.units)):
        trace += (frame.reach[k] / frame.units[k]) ** 2
    return _REGULAR * frame.most * trace < 1


@helper
def _reflect(basis: Array, vector: Array, length: float) -> None:
    """Householder's reflection of the first columns that takes the vector to its last axis. It spoils the vector."""
    last = len(vector) - 1
    factor = -1 / (length * (length + abs(vector[last])))
    vector[last] += math.copysign(length, vector[last])
    for i in range(len(basis)):
        along = dot(vector, basis[i])
        if along:
            add(basis[i, : last + 1], factor * along, vector)


@helper
def _make_atoms(frame: Frame, terms: Array) -> None:
    n = len(frame.P)
    atoms = frame.atoms
    for entry in range(len(atoms)):
        clear(atoms[entry])
    block = _CACHED // n + 1
    for first in range(0, n, block):
        for entry in range(len(atoms)):
            add_mix(atoms[entry], 1.0, frame.A[frame.rows[entry], first : first + block], frame.basis[first:])
    for entry in range(len(atoms)):
        row = frame.rows[entry]
        free = atoms[entry, : n - frame.lone]
        length = atoms[entry, n - 1 - entry] if entry < frame.lone else math.sqrt(dot(free, free))
        is_settled = entry >= frame.lone and (frame.fixed[row] or length <= frame.blur * terms[row])
        frame.stretch[entry] = 0.0 if is_settled else 1 / length
        multiply(atoms[entry], frame.stretch[entry] or 1.0)
        if is_settled:
            clear(free)


@helper
def read_multipliers(frame: Frame, rates: Array, y: Array) -> None:
    """The user's y, from the network's rates. An equality that depends on others gets none."""
    lone = frame.lone
    free = len(frame.P) - lone
    left = frame.by_coordinate[free:]  # of the lone neurons' rates, for the equalities to supply
    for entry in range(lone):
        left[lone - 1 - entry] = rates[entry]
    for entry in range(len(y) - 1, -1, -1):
        rate = rates[entry] if entry >= lone else left[lone - 1 - entry]
        y[frame.rows[entry]] = rate * frame.stretch[entry]
        if lone and rate:
            add(left, -rate, frame.atoms[entry, free:])
