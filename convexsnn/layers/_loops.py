"""The three ways in which a ``Stepper`` takes its steps. Each has the arrays that it fills and reads, for one batch."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.kernels.convex.pair_types import SILENT
from convexsnn.kernels.convex.reference.pairs import needed_offset, offset_for, status_of
from convexsnn.kernels.convex.reference.steps import named_inputs
from convexsnn.kernels.convex.steps_types import Clock, Record, StepsProblem, StepsResult
from convexsnn.kernels.convex.types import NEVER
from convexsnn.kernels.status import DONE, NOT_FINITE, SATURATED
from convexsnn.kernels.types import AnyState
from convexsnn.layers._pairs import Raised
from convexsnn.ops import crossing, diagnosis

if TYPE_CHECKING:
    from convexsnn.kernels.convex.cpu.stepper import Loop

_COMPARED = 100  # steps after which a paced DaleSNN's readout is held against its crossing


def _compiled(problem: StepsProblem) -> "Loop":
    from convexsnn.kernels.convex.cpu.stepper import Loop  # only now, since it needs Numba

    loop = Loop(problem)
    if not loop.is_finite:
        _checks.finite(**named_inputs(problem))
        diagnosis.announce(NOT_FINITE)
    return loop


class Simulated:
    """One call of ``simulate`` a step, for the back ends other than Numba's."""

    def __init__(self, layer: Any, state: AnyState | None, batch: int) -> None:
        self.layer, self.last = layer, state
        dtype = np.float64 if layer._weight().dtype == torch.float64 else np.float32
        self.x = np.zeros((batch, layer.in_features), dtype)
        self.readout = np.zeros((batch, layer.out_features), dtype)
        self.current = np.zeros((batch, layer.num_neurons), dtype)
        self.spikes = np.zeros((batch, layer.num_neurons), dtype)
        self.silenced = np.zeros((batch, layer.num_neurons), np.bool_)

    def step(self) -> int:
        x = torch.from_numpy(self.x[None]).to(self.layer._weight().device)
        run = self.layer.simulate(x, self.last, current=self.current, silenced=self.silenced, record="spikes")
        self.readout[:], self.spikes[:], self.last = run.readout[0].cpu(), run.spikes[0].cpu(), run.state
        return DONE

    def explain(self, code: int) -> None:
        """``simulate`` raises by itself."""

    def state(self) -> AnyState | None:
        return self.last


class Compiled:
    """A ``ConvexSNN`` or a ``DynamicSNN`` in the CPU's kernel."""

    def __init__(self, layer: Any, state: AnyState | None, batch: int) -> None:
        self.layer = layer
        self.loop = loop = _compiled(layer._problem(torch.zeros(1, batch, layer.in_features).half(), state, None, None))
        self.x, self.current, self.silenced = loop.x, loop.current, loop.silenced
        self.readout, self.spikes, self.step = loop.readout, loop.spikes, loop.step

    def explain(self, code: int) -> None:
        diagnosis.explain_convex(self.loop.problem, code, int(self.loop.status.argmax()))

    def state(self) -> AnyState | None:
        return self.layer._last_state(self.loop.result(), self.loop.problem.first, 0)


class CompiledPairs(Simulated):
    """A ``DaleSNN`` in the CPU's kernel. NumPy finds its drives, and torch is needed only to raise the offset."""

    def __init__(self, layer: Any, state: AnyState | None, batch: int) -> None:
        super().__init__(layer, state, batch)
        self.pairs = pairs = layer._prepare(torch.from_numpy(self.x), None, layer.dt)
        self.clock = Clock(length=1, start=0, delay=layer.delay_steps)
        self.first = layer._start(state, batch, pairs.threshold.new_empty(2 * layer.out_features))
        self.weight = pairs.forward_weight.numpy().T.copy()
        self.threshold = pairs.finite_threshold().numpy().ravel()
        self.endless = pairs.mask().numpy().ravel()
        self.decay, self.span, _ = pairs.dyn.step_constants()
        self.injected = np.zeros_like(self.current)  # what currents have added to the voltages
        self.offset = np.full((batch, layer.out_features), -np.inf, self.x.dtype)  # none has been chosen yet
        self.starts = [0, layer.num_excitatory]  # of the two populations
        self.loop: Loop | None = None
        self.taken = 0
        self.seen: list[Array] = []  # the demands since the readout was last compared, and y_E before and after each
        self.path: list[Array] = []

    def step(self) -> int:
        pair = self.pairs.pair
        demands = self.x @ self.weight - self.threshold
        injected = self.decay * self.injected + self.span * self.current
        seen = demands + injected
        if not np.isfinite(seen).all():
            return NOT_FINITE
        seen[self.silenced | self.endless] = -NEVER
        seen = seen.reshape(*self.offset.shape, -1)
        highest = np.maximum.reduceat(seen, self.starts, axis=2)
        p, q = highest[..., 0], highest[..., 1]
        if highest.min(initial=0) < SILENT:  # nothing has changed yet, so the stepper can go on afterwards
            diagnosis.announce(int(status_of(torch.from_numpy(p), torch.from_numpy(q)).max()))
        needed = needed_offset(p, q, pair)
        loop = self._reopened(needed) if self.loop is None or (needed >= self.offset).any() else self.loop
        loop.x[:] = (demands + self.drives).reshape(loop.x.shape)
        loop.current[:] = self.current.reshape(loop.x.shape)
        loop.silenced[:] = (self.silenced | self.endless).reshape(loop.x.shape)
        code = loop.step()
        self.injected, self.taken, self.spikes = injected, self.taken + 1, loop.spikes.reshape(self.current.shape)
        np.subtract(loop.readout[:, 0].reshape(self.offset.shape), self.offset, out=self.readout)
        return self._compared(seen, loop) if code <= SATURATED and self.pairs.is_paced(self.clock) else code

    def _reopened(self, needed: Array) -> "Loop":
        """At an offset that is high enough. It is never lowered again."""
        pairs, x = self.pairs, torch.from_numpy(self.x)
        if self.loop is not None:
            self.first = self.layer._start(self.state(), len(x), pairs.threshold.new_empty(2 * self.offset.shape[1]))
        now = pairs._replace(conditions=pairs.conditions._replace(silenced_when=torch.from_numpy(self.silenced)[None]))
        self.first, self.taken = now.started(x, self.first, self.clock, tracked=False), 0
        offset = offset_for(torch.from_numpy(needed), pairs.pair).maximum(torch.from_numpy(self.offset))
        self.offset, self.raised = offset.numpy(), Raised.by(offset - pairs.pair.offset, pairs.pair)
        no_demands = torch.zeros_like(self.raised.inhibition)[None]
        problem = pairs.as_items(no_demands, pairs.mask(), self.first, self.clock, self.raised)
        self.drives = problem.x.numpy().reshape(self.current.shape)
        self.loop = loop = _compiled(problem)
        self.seen, self.path = [], [loop.readout[:, 0].copy()]
        return loop

    def _compared(self, seen: Array, loop: "Loop") -> int:
        self.seen.append(seen)
        self.path.append(loop.readout[:, 0].copy())
        if len(self.seen) < _COMPARED:
            return DONE
        reach = self.pairs.reach(torch.from_numpy(np.stack(self.seen)), torch.from_numpy(self.offset))
        y_E = torch.from_numpy(np.stack(self.path))
        self.seen, self.path = [], self.path[-1:]
        return int(
            crossing.status_after(reach, crossing.Path(y_E[0], y_E[1:].mean(0), y_E[-1]), self.pairs.pair.jump).max()
        )

    def state(self) -> AnyState | None:
        if self.loop is None:
            return self.last
        result: StepsResult = self.pairs.as_outputs(self.loop.result(), self.raised, Record())
        return self.layer._last_state(result, self.first, self.taken)
