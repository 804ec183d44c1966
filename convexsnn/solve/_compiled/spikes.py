"""A stage's spikes, on the CPU kernel that also runs the layer."""

from typing import Any, NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.types import burst_window
from convexsnn.solve._compiled.algebra import add, add_listed, clear, largest, nonzero
from convexsnn.solve._compiled.jit import COMPILED, allocating, helper
from convexsnn.solve._compiled.network import Network
from convexsnn.solve._compiled.stage import Stage, spike_cost
from convexsnn.solve._compiled.state import Record
from convexsnn.solve._engine import pacing

if COMPILED:
    from convexsnn.kernels.convex.cpu.bursts import Limits
    from convexsnn.kernels.convex.cpu.members import Members, first_members, member_row
    from convexsnn.kernels.convex.cpu.spiking import blank_item, first_epochs, forget, run_item
    from convexsnn.kernels.convex.cpu.synapses import Synapses, row_of
    from convexsnn.kernels.cpu.simd import empty_rows

_burst_window = helper(burst_window)
_counted_time = helper(pacing.counted_time)
_PADDING = 32  # as the kernels pad their rows
_ROUNDING = 1e-6  # of a float32 weight between unit atoms
_MOST_KEPT = 2**24  # numbers in the rows that are kept: 64 MB


class Weights(NamedTuple):
    """The atoms in float32, and the rows of their Gram matrix that have been needed so far."""

    matrix: Array  # the number of the atoms' matrix, as one element; -1 before the first
    atoms: Array
    transposed: Array  # padded, as is the next
    rows: Array
    owners: Array

    @staticmethod
    def empty(entries: int, coordinates: int) -> "Weights":
        width = entries + -entries % _PADDING
        fitting = max(_MOST_KEPT // max(entries, 1), 1)
        kept = entries if fitting >= entries else 1 << fitting.bit_length() - 1
        atoms = np.zeros((entries, coordinates), np.float32)
        transposed = np.zeros((coordinates, width), np.float32)
        return Weights(np.full(1, -1), atoms, transposed, np.empty((kept, width), np.float32), np.full(kept, -1))


@helper
def take_atoms(weights: Weights, atoms: Array, matrix: int) -> bool:
    """Returns whether they are new."""
    if weights.matrix[0] == matrix:
        return False
    weights.matrix[0] = matrix
    for entry in range(len(atoms)):
        for k in range(atoms.shape[1]):
            weights.atoms[entry, k] = weights.transposed[k, entry] = atoms[entry, k]
    for place in range(len(weights.owners)):
        weights.owners[place] = -1
    return True


class Simulator(NamedTuple):
    room: Any  # ``Members``
    item: Any
    epochs: Any
    brief_epochs: Any
    sums: Array  # scratch in float32, for each entry


@allocating
def blank_simulator(weights: Weights, stage: Stage) -> Simulator:
    if not COMPILED:
        return Simulator(None, None, None, None, stage.signs)
    entries = len(weights.atoms)
    most = len(stage.entries)
    mask = -1 if len(weights.rows) == entries else len(weights.rows) - 1
    whole = Synapses(weights.rows, weights.owners, mask, weights.transposed, weights.atoms, 0.0, False)
    kept = most if mask < 0 else len(weights.rows)
    room = Members(whole, stage.entries, stage.signs, 0.0, empty_rows(weights.rows, kept, most), np.full(kept, -1))
    epochs = first_epochs(1.0, pacing.WINDOW)
    brief = first_epochs(1.0, pacing.BRIEF_WINDOW)
    return Simulator(room, blank_item(weights.rows, most), epochs, brief, np.zeros(entries, np.float32))


@helper
def simulate(
    simulator: Simulator, stage: Stage, count: int, record: Record, budget: int, fired: Array, log: Array
) -> None:
    """Add each entry's signed rate to ``fired``. The log numbers the negative neurons after the positive ones."""
    item = simulator.item
    members = first_members(simulator.room, count, spike_cost(record.stages, record.stalled))
    speed = item.speed[:count]
    for member in range(count):
        item.margin[member] = speed[member] = stage.margin[member]
    for member in range(count):
        if stage.spiking[member] > 0:
            row = members.rows[member_row(member, members)]
            rate = np.float32(stage.spiking[member])
            for other in range(count):
                speed[other] += rate * row[other]
    window = pacing.BRIEF_WINDOW if record.brief else pacing.WINDOW
    epochs = simulator.brief_epochs if record.brief else simulator.epochs
    ending = run_item(item, members, 1.0, window, epochs, Limits(budget, _burst_window(count)), log)
    record.fired = ending.fired
    record.failed = ending.status != 0
    size = record.jump / _counted_time(window)
    for member in item.used[: ending.used]:
        fired[stage.entries[member]] += stage.signs[member] * size * item.counted[member]
    forget(item, ending)
    for spike in range(min(ending.fired, len(log))):
        member = int(log[spike, 1])
        log[spike, 0] /= window.duration
        log[spike, 1] = stage.entries[member] + (len(fired) if stage.signs[member] < 0 else 0)


@helper
def follow_rates(simulator: Simulator, net: Network, earlier: Array) -> float:
    """Update the overlaps from the rates ``earlier``, which are spoiled, by the spikes' own weights.

    Returns a bound on the error made.
    """
    whole = simulator.room.whole
    sums = simulator.sums
    fall = earlier
    add(fall, -1.0, net.rates)
    clear(fall[: net.lone])
    changed = net.listed[: nonzero(net.listed, fall)]
    scale = largest(fall)
    moved = 0.0
    for entry in changed:
        row_of(entry, whole)
        moved += abs(fall[entry])
        fall[entry] /= scale  # into the range of float32
    clear(sums)
    add_listed(sums, fall, changed, whole.rows)
    for entry in range(len(sums)):
        net.overlaps[entry] += scale * sums[entry]
    for entry in range(net.lone):
        net.overlaps[entry] = net.error[len(net.error) - 1 - entry]
    return _ROUNDING * moved
