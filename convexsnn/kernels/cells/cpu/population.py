"""``reference.population`` and its gradient: the memory and the threads for ``loops``."""

import functools
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from convexsnn._arrays import Array
from convexsnn.kernels.buffers import large_array
from convexsnn.kernels.cells.cpu import loops
from convexsnn.kernels.cells.cpu.printing import Frame, Wiring, code_of
from convexsnn.kernels.cells.cpu.products import ROWS
from convexsnn.kernels.cells.plan import KEPT_PROGRAMS, Plan
from convexsnn.kernels.cells.types import (
    CellCotangent,
    CellGradients,
    CellProblem,
    CellResult,
    result_shapes,
    through_input,
    wanted_gradients,
)
from convexsnn.kernels.cpu.simd import CACHE_LINE, LANES, array
from convexsnn.kernels.cpu.threads import FAILED, over_batch, summed_over_batch
from convexsnn.kernels.status import DONE, NOT_FINITE, of_one_call, overflow_status

# Up to this K the loops take the input's product themselves, and the current never leaves the cache.
# Beyond it the product takes most of the time, and BLAS is better at that.
_MOST_FEATURES = 128
_FEW = 4  # steps of all items together, up to which transposing the weights would cost more than using them
_KEPT_GROUPS = 16  # one for each layer of a deep network
_GROUP_ENTRIES = 4096  # neurons of the items that step together, so that a few such arrays fit the first-level cache
_BLOCK_ROWS = 128  # enough for each neuron to have fired in many, and few enough for the second-level cache


class _Code(NamedTuple):
    address: int
    numbers: Tensor


@functools.lru_cache(KEPT_PROGRAMS)
def _code(plan: Plan, wiring: Wiring, dtype: np.dtype[Any], backward: bool) -> _Code:
    with np.errstate(over="ignore"):  # torch too takes a number beyond float32 for infinity
        numbers = torch.from_numpy(np.array(plan.numbers, dtype))
    return _Code(code_of(plan.routines, wiring, dtype, backward), numbers)


def _dense(value: Any) -> Any:
    """A tensor as the generated code can read it, or None. The caller keeps it for as long as it uses its address."""
    return None if value is None else value.resolve_neg().contiguous()


def _addresses(**tensors: Tensor | None) -> dict[str, int]:
    return {name: 0 if value is None else value.data_ptr() for name, value in tensors.items()}


def _packed(frame: Frame) -> Array:
    return np.fromiter(frame, np.int64, len(frame))


def _whole_blocks(rows: int) -> int:
    """``add_product`` writes to that many."""
    return rows + -rows % ROWS


def _group_size(items: int, neurons: int, weighted: bool) -> int:
    """How many items step together. A product with weights is slow on fewer than two blocks of rows."""
    fitting = _GROUP_ENTRIES // neurons
    return min(items, max(fitting // ROWS, 2) * ROWS if weighted else max(fitting, 1))


class _Scratch:
    """Named matrices of zeros. Their rows are an odd number of cache lines long, or they would evict each other."""

    def __init__(self, dtype: np.dtype[Any], neurons: int, **rows: int) -> None:
        line = CACHE_LINE // dtype.itemsize
        self.width = (-(-neurons // line) + 1 | 1) * line  # with room for a list of the neurons, and its length
        size = sum(rows.values()) * self.width
        block = np.zeros(size + line, dtype)
        start = block.ctypes.data
        skipped = -start % CACHE_LINE
        self._matrix = block[skipped // dtype.itemsize :][:size].reshape(-1, self.width)
        self._rows, self.addresses, first = {}, {}, 0
        for name, count in rows.items():
            self._rows[name] = slice(first, first + count)
            self.addresses[name] = start + skipped + first * self.width * dtype.itemsize
            first += count

    def __getitem__(self, name: str) -> Array:
        return self._matrix[self._rows[name]]


def _transposed(weight: Array, neurons: int) -> Array | None:
    """With scratch rows, or None if it is not finite."""
    if not len(weight):
        return weight
    result = _Scratch(weight.dtype, neurons, all=weight.shape[1])["all"]
    return result if loops.transpose(weight, result, *weight.shape) else None


class _Group(NamedTuple):
    """The memory for the items that step together on the way forward."""

    width: int
    plane: int
    addresses: dict[str, int]
    sent: Array
    summed: Array
    lists: Array  # with no rows, unless the recurrent weights get spikes


def _group(plan: Plan, wiring: Wiring, dtype: np.dtype[Any], neurons: int, size: int) -> _Group:
    rows = {"carried": len(plan.names.variables) * size, "summed": _whole_blocks(size) * wiring.weighted}
    scratch = _Scratch(dtype, neurons, derived=plan.derived, lists=size * wiring.fed_back, **rows)
    listed = size * (wiring.fed_back and plan.routines.binary)
    lists = scratch["lists"].reshape(-1).view(np.uint32)[: listed * scratch.width].reshape(listed, scratch.width)
    sent = scratch["carried"][-size:]
    return _Group(scratch.width, size * scratch.width, scratch.addresses, sent, scratch["summed"], lists)


@functools.lru_cache(_KEPT_GROUPS)
def _kept_group(_thread: int, *arguments: Any) -> _Group:
    """For a stream of single steps, which take less time than making it. A run leaves ``summed`` at zero."""
    return _group(*arguments)


def population(problem: CellProblem, plan: Plan, keep_tape: bool) -> tuple[CellResult, Tensor]:
    steps, batch, N = problem.sizes()
    brief = 0 < steps * batch <= _FEW
    if problem.x.shape[-1] > _MOST_FEATURES and problem.input_weight is not None and not brief:
        problem = problem._replace(x=problem.current(), input_weight=None)
    x, constants, start = array(problem.x), _dense(problem.constants), _dense(problem.state)
    weights = [np.empty((0, 0), x.dtype) if weight is None else array(weight) for weight in problem.weights()]
    direct, fed_back = problem.input_weight is None, problem.recurrent_weight is not None
    wiring = Wiring(direct, fed_back or not direct, fed_back, keep_tape)
    code = _code(plan, wiring, x.dtype, False)
    shapes = result_shapes(problem, plan, keep_tape)
    result = CellResult._make([torch.from_numpy(large_array(shape, x.dtype)) for shape in shapes])
    shared = _addresses(
        numbers=code.numbers,
        constants=constants,
        taken_up=start,
        handed_back=result.last,
        output=result.output,
        recorded=result.recorded,
        tape=result.tape,
    )
    shared["current"] = x.ctypes.data if direct else 0

    def frame_for(group: _Group) -> Array:
        return _packed(Frame(steps, batch, N, group.width, group.plane, **shared, **group.addresses))

    def work(first: int, stop: int) -> int:
        size = _group_size(stop - first, N, wiring.weighted)
        group = _group(plan, wiring, x.dtype, N, size)
        frame, rows = frame_for(group), (group.sent, group.summed, group.lists)
        spoiled = loops.forward(first, stop, size, code.address, frame, x, *transposed, N, *rows)
        return FAILED if spoiled else stop

    if brief:
        make = functools.partial(_kept_group, threading.get_ident()) if N <= _GROUP_ENTRIES else _group
        group = make(plan, wiring, x.dtype, N, batch)
        failed = loops.forward_briefly(code.address, frame_for(group), x, *weights, group.sent, group.summed)
    else:
        transposed = [_transposed(weight, N) for weight in weights]
        cost = steps * (N * len(plan.routines.advance.instructions) + sum(weight.size for weight in weights) / 10)
        failed = any(weight is None for weight in transposed) or over_batch(work, batch, cost, pieces=1)
    if failed:
        for value in result:
            value.numpy().fill(np.nan)
    return result, of_one_call(NOT_FINITE if failed else DONE)


class _Sums(NamedTuple):
    """The gradients that are summed over the items. The weights' are transposed, and have scratch rows."""

    incoming: Array
    outgoing: Array
    constants: Array
    spoiled: Array  # not 0 if the gradient of a current or a state was not finite


def _transposed_back(transposed: Array, neurons: int, sources: int) -> Array:
    gradient = np.empty((neurons, sources), transposed.dtype)
    loops.transpose(transposed, gradient, sources, neurons)
    return gradient


def population_backward(
    problem: CellProblem, plan: Plan, tape: Tensor, grad: CellCotangent, wants_x: bool
) -> tuple[CellGradients, Tensor]:
    (steps, batch, N), variables = problem.sizes(), len(plan.names.variables)
    constants, start, tape, g_output, g_recorded, g_last = map(_dense, (problem.constants, problem.state, tape, *grad))
    dtype, fed_back = array(constants).dtype, problem.recurrent_weight is not None
    fused = problem.input_weight is not None and problem.x.shape[-1] <= _MOST_FEATURES
    x = array(problem.x) if fused else np.empty((steps, batch, 0), dtype)
    K, sources = x.shape[-1], N * fed_back
    wiring = Wiring(wants_x or not fused, fused or fed_back, fed_back)
    code = _code(plan, wiring, dtype, True)
    g_current = torch.from_numpy(large_array((steps * wiring.direct, batch, N), dtype))
    g_start = torch.from_numpy(large_array((variables, batch, N), dtype))
    shared = _addresses(
        numbers=code.numbers,
        constants=constants,
        start=start,
        taken_up=g_last,
        handed_back=g_start,
        current=g_current,
        output=g_output,
        recorded=g_recorded,
        tape=tape,
    )
    recurrent = _Scratch(dtype, N, all=sources)["all"]
    if problem.recurrent_weight is not None:
        recurrent[:, :N] = array(problem.recurrent_weight)

    def zeros() -> _Sums:
        weights = _Scratch(dtype, N, incoming=_whole_blocks(K), outgoing=_whole_blocks(sources))
        return _Sums(weights["incoming"], weights["outgoing"], np.zeros(constants.shape), np.zeros(1, np.int64))

    def work(first: int, stop: int, sums: _Sums) -> None:
        size = _group_size(stop - first, N, wiring.weighted)
        plane = _whole_blocks(size) if fed_back else size
        block = size * min(max(_BLOCK_ROWS // size, 1), steps)
        rows = {"summed": block * wiring.weighted, "sent": block * fed_back, "sums": len(constants)}
        scratch = _Scratch(dtype, N, derived=plan.derived, carried=variables * plane, **rows)
        frame = Frame(steps, batch, N, scratch.width, plane * scratch.width, **shared, **scratch.addresses)
        lists = np.empty(((N + 2) * fed_back, max(block, N) + LANES), np.uint32)
        sums.spoiled[0] = loops.backward(
            first,
            stop,
            size,
            code.address,
            _packed(frame),
            x,
            recurrent,
            binary=plan.routines.binary,
            neurons=N,
            g_sent=scratch["carried"][-plane:],
            block_x=np.empty((block, K), dtype),
            block_sent=scratch["sent"],
            block_g=scratch["summed"],
            lists=lists,
            g_incoming=sums.incoming,
            g_outgoing=sums.outgoing,
            sums=scratch["sums"],
            g_constants=sums.constants,
        )

    cost = steps * N * (len(plan.routines.undo.instructions) + (K + sources) / 4)
    sums = summed_over_batch(work, zeros, batch, cost, setup=N * (K + sources))
    overflowed = sums.spoiled[0] or not np.abs(sums.constants).max(initial=0) <= np.finfo(dtype).max
    with np.errstate(over="ignore"):  # the status tells of it
        arrays = {"constants": sums.constants.astype(dtype)}
    if fused:
        arrays["input_weight"] = _transposed_back(sums.incoming, N, K)
    if fed_back:
        arrays["recurrent_weight"] = _transposed_back(sums.outgoing, N, N)
    found = {"state": g_start, **{name: torch.from_numpy(value) for name, value in arrays.items()}}
    if not fused:
        found |= through_input(problem, g_current, wants_x)
    elif wants_x and problem.input_weight is not None:
        found["x"] = g_current @ problem.input_weight
    status = overflow_status(grad, [torch.tensor(torch.nan)] if overflowed else [])
    return wanted_gradients(problem, wants_x, found), status
