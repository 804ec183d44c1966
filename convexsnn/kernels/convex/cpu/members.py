"""The neurons that one item simulates, and the weights among them. A row is gathered when its member first fires."""

from typing import NamedTuple

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.convex.cpu.synapses import Synapses, row_of
from convexsnn.kernels.cpu.compiling import allocating, inline
from convexsnn.kernels.cpu.simd import LANES, as_rows, empty, empty_rows, like


class Members(NamedTuple):
    """Members are numbered from 0, and each has the weights of one neuron of ``whole``."""

    whole: Synapses
    neurons: Array  # of each member
    signs: Array  # that turn a member's atom round; of length 0 if none does
    cost: float  # of a spike, beside that in ``whole``
    rows: Array  # padded
    owners: Array  # the member whose row each holds, or -1


@allocating
def room_for_members(whole: Synapses) -> Members:
    """All neurons, in order."""
    neurons, kept = len(whole.decoder), len(whole.rows)
    numbers = empty((neurons,), np.uint32)
    for neuron in range(neurons):
        numbers[neuron] = neuron
    no_signs = empty((0,), whole.rows.dtype)
    return Members(whole, numbers, no_signs, 0.0, empty_rows(whole.rows, kept, neurons), empty((kept,), np.int64))


@inline
def first_members(room: Members, count: int, cost: float) -> Members:
    """The first ``count`` of ``room.neurons``, with no row gathered yet. The rows are packed, to share cache lines."""
    kept, width = len(room.rows), count + -count % LANES
    rows = as_rows(room.rows, kept, width)
    for place in range(min(kept, count)):
        room.owners[place] = -1
    return Members(room.whole, room.neurons[:count], room.signs[:count], cost, rows, room.owners)


@inline
def member_row(member: int, members: Members) -> int:
    """The place in ``rows`` of what a spike of ``member`` takes from each member's voltage."""
    place = member & members.whole.mask
    if members.owners[place] != member:
        members.owners[place] = member
        source, row = members.whole.rows[row_of(members.neurons[member], members.whole)], members.rows[place]
        for i in range(len(members.neurons)):
            row[i] = source[members.neurons[i]]
        for i in range(len(members.neurons), len(row)):
            row[i] = like(row[i], 0)
        for i in range(len(members.signs)):
            row[i] *= members.signs[i] * members.signs[member]
        row[member] += like(row[member], members.cost)
    return place
