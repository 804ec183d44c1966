"""The time loops, with the products that the weights take. A group of items goes through all steps together.

They know no neuron: at each step they call the code that ``printing`` has written. So they are compiled only once.
A matrix that is absent has no rows.
"""

from convexsnn._arrays import Array
from convexsnn.kernels.cells.cpu.products import add_product, strided
from convexsnn.kernels.cells.cpu.rows import DERIVE, HAND_BACK, STEP, TAKE_UP, take_turn
from convexsnn.kernels.cells.cpu.spike_sums import add_outer, add_rows
from convexsnn.kernels.cpu.compiling import inline, leaf
from convexsnn.kernels.cpu.simd import LANES


@leaf
def transpose(matrix: Array, into: Array, rows: int, columns: int) -> bool:
    """Of so many ``rows`` and ``columns``. Returns whether they are finite."""
    zero = matrix[0, 0] * 0
    for first in range(0, rows, LANES):  # a few cache lines of each row at a time
        for k in range(columns):
            for i in range(first, min(first + LANES, rows)):
                into[k, i] = matrix[i, k]
                zero += matrix[i, k] * 0
    return zero == 0


@leaf
def forward(
    first: int,
    stop: int,
    size: int,
    code: int,
    frame: Array,
    x: Array,
    incoming: Array,
    outgoing: Array,
    neurons: int,
    sent: Array,
    summed: Array,
    lists: Array,
) -> int:
    """Run the items from ``first`` to ``stop``, ``size`` at a time. Returns 0 if all was finite.

    Args:
        incoming: the input weights, transposed, so that a row holds what one source adds; likewise ``outgoing``.
        sent: the group's last output. The code keeps it up to date, and the ``lists`` too, if the output is spikes.
    """
    spoiled = take_turn(code, frame, DERIVE, 0, 0, 0, 0)
    for item in range(first, stop, size):
        items = min(size, stop - item)
        spoiled |= take_turn(code, frame, TAKE_UP, item, items, 0, 0)
        for t in range(len(x)):
            if len(incoming):
                add_product(summed, strided(x[t, item : item + items]), incoming, neurons)
            if len(lists) and t:  # a user's state may hold any numbers
                for row in range(items):
                    add_rows(summed[row], outgoing, lists[row, 1 : 1 + lists[row, 0]], neurons)
            elif len(outgoing):
                add_product(summed, sent[:items, :neurons], outgoing, neurons)
            spoiled |= take_turn(code, frame, STEP, item, items, t, 0)
        spoiled |= take_turn(code, frame, HAND_BACK, item, items, 0, 0)
    return spoiled


@inline
def _add_dots(summed: Array, sources: Array, weight: Array) -> None:
    """``summed += sources @ weight.T``, as far as ``weight`` has columns."""
    for row in range(len(sources)):
        for i in range(len(weight)):
            total = summed[row, i]
            for k in range(weight.shape[1]):
                total += weight[i, k] * sources[row, k]
            summed[row, i] = total


@leaf
def forward_briefly(
    code: int, frame: Array, x: Array, input_weight: Array, recurrent_weight: Array, sent: Array, summed: Array
) -> int:
    """``forward`` for all items at once, on the weights as they are stored."""
    steps, items, _ = x.shape
    spoiled = take_turn(code, frame, DERIVE, 0, 0, 0, 0) | take_turn(code, frame, TAKE_UP, 0, items, 0, 0)
    for t in range(steps):
        _add_dots(summed, x[t], input_weight)
        _add_dots(summed, sent[:items], recurrent_weight)
        spoiled |= take_turn(code, frame, STEP, 0, items, t, 0)
    return spoiled | take_turn(code, frame, HAND_BACK, 0, items, 0, 0)


@leaf
def backward(
    first: int,
    stop: int,
    size: int,
    code: int,
    frame: Array,
    x: Array,
    recurrent: Array,
    binary: bool,
    neurons: int,
    g_sent: Array,
    block_x: Array,
    block_sent: Array,
    block_g: Array,
    lists: Array,
    g_incoming: Array,
    g_outgoing: Array,
    sums: Array,
    g_constants: Array,
) -> int:
    """As ``forward``, but from the last step to the first.

    The currents' gradients gather in a block that stays in the cache, beside what caused those currents. Whenever that
    is full, their products are added to the weights' gradients, and the constants' ``sums`` to theirs, in float64.
    """
    spoiled = take_turn(code, frame, DERIVE, 0, 0, 0, 0)
    for item in range(first, stop, size):
        items, row = min(size, stop - item), 0
        spoiled |= take_turn(code, frame, TAKE_UP, item, items, 0, 0)
        for t in range(len(x) - 1, -1, -1):
            spoiled |= take_turn(code, frame, STEP, item, items, t, row)
            if len(recurrent):
                add_product(g_sent, block_g[row : row + items, :neurons], recurrent, neurons)
            for k in range(items):
                for feature in range(block_x.shape[1]):
                    block_x[row + k, feature] = x[t, item + k, feature]
            row += items
            if t and row + items <= len(block_x):
                continue
            if len(g_incoming):
                add_product(g_incoming, strided(block_x[:row].T), block_g, neurons)
            if len(recurrent):
                add_outer(g_outgoing, block_sent, block_g, row, binary * (row if t else row - items), neurons, lists)
            for k in range(len(sums)):
                for i in range(neurons):
                    g_constants[k, i] += sums[k, i]
                    sums[k, i] = 0
            row = 0
        spoiled |= take_turn(code, frame, HAND_BACK, item, items, 0, 0)
    return spoiled
