"""Records, which Python and the kernels share, and the small linear algebra that the solvers are written in."""

import gc

import numpy as np
import pytest

from convexsnn.kernels.cpu import algebra
from convexsnn.kernels.cpu.compiling import leaf
from convexsnn.kernels.cpu.records import Matrix, Reals, Record, compiled
from convexsnn.solve.core.algebra import SPARE_ROOM, InNumPy


class Counter(Record):
    values: Reals
    calls: int

    def agrees(self) -> bool:
        self.calls += 10
        if self.calls > 20:
            raise KeyError("enough")
        return True


class CompiledCounter(Counter):
    more: Reals

    @compiled
    def agrees(self) -> bool:
        self.calls += 1
        self.more[0] = self.values[0]
        return False


class Caller(Record):
    counter: Counter
    table: Matrix
    width: float

    @compiled
    def run(self) -> bool:
        self.counter.values[0] += self.table[1, 2]
        self.width = self.table.shape[1]
        return self.counter.agrees()


def caller_of(counter):
    return Caller(counter=counter, table=np.arange(8.0).reshape(2, 4))


def test_a_kernel_calls_a_method_in_python_and_passes_on_its_exception():
    caller = caller_of(Counter(values=np.zeros(1)))
    assert caller.run() and caller.run()
    with pytest.raises(KeyError, match="enough"):
        caller.run()
    assert (caller.counter.calls, caller.counter.values[0], caller.width) == (30, 18, 4)


def test_it_calls_a_compiled_override_and_the_arrays_of_both_classes_stay_alive():
    caller = caller_of(CompiledCounter(values=np.ones(1), more=np.zeros(1)))
    gc.collect()
    assert not caller.run() and not caller.run()
    assert (caller.counter.calls, caller.counter.more[0]) == (2, 13)
    assert any(CompiledCounter.addresses) and not any(Counter.addresses)


@pytest.mark.parametrize("values", [np.zeros(2, np.float32), np.zeros((1, 2)), np.zeros(4)[::2]])
def test_no_other_kind_of_array_reaches_a_kernel(values):
    with pytest.raises(TypeError, match="values needs a C-contiguous float64"):
        Counter(values=values)


def test_nor_does_a_missing_field_or_another_record():
    with pytest.raises(TypeError, match=r"needs \['values'\]"):
        Counter()
    with pytest.raises(TypeError, match="counter needs a Counter"):
        caller_of(caller_of(None))


@leaf
def every_operation(rows, matrix, vector, weights, places):
    length = len(vector)
    algebra.add(rows[0, :length], 0.5, vector)
    algebra.assign(rows[1, :length], matrix[0])
    algebra.clear(rows[2, :length])
    algebra.times(rows[3, : len(weights)], matrix, vector)
    algebra.add_mix(rows[4, :length], 2.0, weights, matrix)
    algebra.add_listed(rows[5, :length], -1.0, weights, places[: algebra.nonzero(places, weights)], matrix)
    return algebra.dot(vector, matrix[0]), algebra.largest(vector), algebra.above(places, vector, 0.3)


@pytest.mark.parametrize("length", [0, 1, 3, 7, 8, 9, 16, 24, 25, 33, 70])
def test_the_vectorised_operations_are_numpys_and_write_nothing_beyond_the_end(length):
    rng = np.random.default_rng(length)
    rows, matrix, vector = rng.normal(size=(6, 80)), rng.normal(size=(7, length + 3)), rng.normal(size=length)
    weights = rng.normal(size=7) * (rng.uniform(size=7) < 0.7)
    expected, places = rows.copy(), np.zeros(length + 7 + SPARE_ROOM, np.uint32)
    InNumPy.add(expected[0, :length], 0.5, vector)
    InNumPy.assign(expected[1, :length], matrix[0])
    InNumPy.clear(expected[2, :length])
    InNumPy.times(expected[3, :7], matrix, vector)
    InNumPy.add_mix(expected[4, :length], 2.0, weights, matrix)
    InNumPy.add_listed(expected[5, :length], -1.0, weights, weights.nonzero()[0], matrix)
    product, top, count = every_operation(rows, matrix, vector, weights, places)
    assert rows == pytest.approx(expected, abs=1e-12)
    assert (product, top) == pytest.approx((InNumPy.dot(vector, matrix[0]), InNumPy.largest(vector)))
    assert places[:count].tolist() == np.flatnonzero(vector > 0.3).tolist()
