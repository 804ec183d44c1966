"""Cutting convex polygons by lines, in the unit square.

Polygons lie end to end in flat arrays. A vertex carries the label of the edge that leaves it. Each cut
is also a node of a binary tree, which later finds the region of a point.
"""

import math

import numpy as np

from convexsnn._arrays import Array
from convexsnn.kernels.cpu.compiling import kernel

# A vertex nearer to a line than this is on it. So a cut through a vertex or along an edge makes no sliver.
ON_LINE = 1e-12


@kernel
def _grown(values: Array, needed: int) -> Array:
    if needed <= len(values):
        return values
    larger = np.empty((2 * needed, values.shape[1]), values.dtype)
    flat, source = larger.reshape(-1), values.reshape(-1)
    for i in range(len(source)):
        flat[i] = source[i]
    return larger


@kernel
def _clip(pool: Array, start: int, count: int, free: int, a: float, b: float, c: float, label: float) -> int:
    """Write the part of a polygon where ``ax + by + c > 0`` from row ``free`` on, and return its size."""
    size = 0
    for i in range(start, start + count):
        j = i + 1 if i + 1 < start + count else start
        here, there = a * pool[i, 0] + b * pool[i, 1] + c, a * pool[j, 0] + b * pool[j, 1] + c
        if here >= -ON_LINE:
            leaves = here <= ON_LINE and there < -ON_LINE
            pool[free + size, 0], pool[free + size, 1] = pool[i, 0], pool[i, 1]
            pool[free + size, 2] = label if leaves else pool[i, 2]
            size += 1
        if (here > ON_LINE and there < -ON_LINE) or (here < -ON_LINE and there > ON_LINE):
            share = here / (here - there)
            for axis in range(2):
                pool[free + size, axis] = pool[i, axis] + share * (pool[j, axis] - pool[i, axis])
            pool[free + size, 2] = label if here > 0 else pool[i, 2]
            size += 1
    return size


@kernel
def cut(vertices: Array, ends: Array, lines: Array, first_label: int, most: int) -> tuple[Array, Array, Array, Array]:
    """Cut each polygon r by all of ``lines[r]``, whose rows (a, b, c) mean ``ax + by + c > 0``.

    Args:
        vertices: (x, y, label) rows; ``ends`` says where each polygon stops.

    Returns:
        The new vertices; for each new polygon (end, parent, last node, its branch); its side of each line;
        and the nodes (a, b, c, parent polygon, node above or -1, its branch). It stops early past ``most``.
    """
    n = lines.shape[1]
    out, pieces = np.empty((len(vertices) + 64, 3)), np.empty((len(ends) + 16, 4), np.int64)
    sides, nodes = np.empty((len(ends) + 16, n), np.bool_), np.empty((16, 6))
    pool, stack, side = np.empty((256, 3)), np.empty((n + 1, 5), np.int64), np.zeros(n, np.bool_)
    written, made, branched = 0, 0, 0
    for region in range(len(ends)):
        begin = ends[region - 1] if region else 0
        count = ends[region] - begin
        pool = _grown(pool, count)
        for i in range(count):
            for k in range(3):
                pool[i, k] = vertices[begin + i, k]
        start, line, above, branch, depth = 0, 0, -1, 0, 0
        while True:
            for neuron in range(line, n):
                a, b, c = lines[region, neuron, 0], lines[region, neuron, 1], lines[region, neuron, 2]
                low, high = np.inf, -np.inf
                for i in range(start, start + count):
                    value = a * pool[i, 0] + b * pool[i, 1] + c
                    low, high = min(low, value), max(high, value)
                side[neuron] = low + high > 0
                if low < 0 < high:
                    length = math.sqrt(a * a + b * b)
                    if min(-low, high) <= 2 * ON_LINE * length:
                        continue
                    # The lower part waits on the stack, and the upper part goes on.
                    a, b, c, free = a / length, b / length, c / length, start + count
                    pool, nodes = _grown(pool, free + 3 * count + 4), _grown(nodes, branched + 1)
                    lower = _clip(pool, start, count, free, -a, -b, -c, first_label + neuron)
                    count = _clip(pool, start, count, free + lower, a, b, c, first_label + neuron)
                    for k, value in enumerate((a, b, c, float(region), float(above), float(branch))):
                        nodes[branched, k] = value
                    stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3] = free, lower, neuron, branched
                    start, above, branch, side[neuron] = free + lower, branched, 1, True
                    depth, branched = depth + 1, branched + 1
            out, pieces, sides = _grown(out, written + count), _grown(pieces, made + 1), _grown(sides, made + 1)
            for i in range(count):
                for k in range(3):
                    out[written + i, k] = pool[start + i, k]
            for neuron in range(n):
                sides[made, neuron] = side[neuron]
            written += count
            pieces[made, 0], pieces[made, 1], pieces[made, 2], pieces[made, 3] = written, region, above, branch
            made += 1
            if depth == 0 or made > most:
                break
            depth -= 1
            start, count, line, above, branch = (
                stack[depth, 0],
                stack[depth, 1],
                stack[depth, 2] + 1,
                stack[depth, 3],
                0,
            )
            side[line - 1] = False
        if made > most:
            break
    return out[:written], pieces[:made], sides[:made], nodes[:branched]


@kernel
def envelope(planes: Array) -> tuple[Array, Array, Array]:
    """Where each plane (a, b, c) is the highest: the vertices, the polygons' ends, and their planes."""
    n = len(planes)
    out, ends, owners = np.empty((16, 3)), np.empty(n, np.int64), np.empty(n, np.int64)
    pool, written, made = np.empty((3 * n + 16, 3)), 0, 0
    for own in range(n):
        start, count = 0, 4
        for i in range(4):
            pool[i, 0], pool[i, 1], pool[i, 2] = i in (1, 2), i >= 2, -1
        for other in range(n):
            a, b, c = (
                planes[own, 0] - planes[other, 0],
                planes[own, 1] - planes[other, 1],
                planes[own, 2] - planes[other, 2],
            )
            length, low, high = math.sqrt(a * a + b * b), np.inf, -np.inf
            for i in range(start, start + count):
                value = a * pool[i, 0] + b * pool[i, 1] + c
                low, high = min(low, value), max(high, value)
            if length == 0 and c == 0:  # duplicates: the first takes the region
                count = 0 if other < own else count
            elif high <= 2 * ON_LINE * length:
                count = 0
            elif low < -2 * ON_LINE * length:
                free = n + 8 - start
                start, count = free, _clip(pool, start, count, free, a / length, b / length, c / length, other)
            if count == 0:
                break
        if count:
            out = _grown(out, written + count)
            for i in range(count):
                for k in range(3):
                    out[written + i, k] = pool[start + i, k]
            written += count
            ends[made], owners[made] = written, own
            made += 1
    return out[:written], ends[:made], owners[:made]
