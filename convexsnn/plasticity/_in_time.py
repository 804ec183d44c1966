"""What the two rules share that learn as a sequence goes by."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn import _checks, _weights
from convexsnn._distributed import sum_over_ranks
from convexsnn.errors import RunawayError, SimulationError
from convexsnn.kernels.convex.lesson_types import Learned
from convexsnn.kernels.convex.reference.steps import named_inputs
from convexsnn.kernels.convex.steps_types import Record, StepsProblem
from convexsnn.kernels.status import BEHIND, OVERFLOW, SATURATED
from convexsnn.kernels.types import AnyState
from convexsnn.ops import diagnosis
from convexsnn.plasticity._rule import LocalRule

_OBSERVED = "observed"  # in the memory: 1 if there is a change to apply


class SequenceRule(LocalRule):
    """Its memory holds the net change of each weight. An observation goes on from the weights with that change.

    Args:
        owner: the module that holds the weights ``names``.
    """

    def __init__(self, layer: Any, owner: nn.Module, names: tuple[str, ...]) -> None:
        self.layer, self._owner, self._names = layer, owner, names
        memory = {name: torch.zeros(getattr(owner, name).shape, dtype=torch.float64) for name in names}
        super().__init__({**memory, _OBSERVED: torch.zeros(1, dtype=torch.float64)})
        for name in names:
            _weights.free_entries(owner, name)  # refuses a weight that cannot be written

    def _scratch(self, name: str, dtype: torch.dtype) -> Tensor:
        weight = getattr(self._owner, name)
        change = self._memory_on(weight.device)[name]
        if change.shape != weight.shape:
            raise ValueError(f"{name} has changed its shape since the rule was made: make a new rule")
        return (weight + change).to(dtype)

    def _free(self, name: str, dtype: torch.dtype) -> Tensor:
        free = _weights.free_entries(self._owner, name)
        return torch.ones_like(getattr(self._owner, name), dtype=dtype) if free is None else free.to(dtype)

    @staticmethod
    def _check_finite(problem: StepsProblem) -> None:
        """Beforehand, so that whatever is not finite afterwards is the rule's doing."""
        _checks.finite(**named_inputs(problem))

    def _advice(self) -> str:
        return "Lower lr."

    def _judge(self, problem: StepsProblem, learned: Learned, rate: float) -> None:
        """Raise or warn, as a run without learning would, unless the rule is to blame."""
        code, item = int(learned.status.max()), int(learned.status.argmax())
        diverged = f"{type(self).__name__} diverged at item {item}, and nothing was changed. {self._advice()}"
        if code == OVERFLOW or not all(map(_checks.all_finite, learned.weights)):
            raise RunawayError(diverged)
        if code > SATURATED:
            with _blaming(diverged) if rate else contextlib.nullcontext():
                diagnosis.explain_convex(problem, code, item)
                diagnosis.announce(code)
        elif code > BEHIND:
            diagnosis.announce(code)

    def _note(self, changes: Mapping[str, Tensor], problem: StepsProblem, learned: Learned) -> AnyState:
        """Returns the layer's last state."""
        for name, change in changes.items():
            self._memory[name] = self._memory[name] + change
        self._memory[_OBSERVED] = torch.ones_like(self._memory[_OBSERVED])
        state, *_ = self.layer._after_run(learned.run, problem.first, problem.clock.length, Record())
        return state

    def _apply(self) -> bool:
        _weights.refresh(self._owner)
        memory = self._memory_on(getattr(self._owner, self._names[0]).device)
        ranks = sum_over_ranks(memory[_OBSERVED])
        if not ranks:
            return False
        self._memory = {name: torch.zeros_like(value) for name, value in memory.items()}
        # Each rank has gone the whole way by itself, so their sum would overshoot.
        moved = {name: getattr(self._owner, name) + sum_over_ranks(memory[name]) / ranks for name in self._names}
        _weights.assign(self._owner, moved)
        return True


@contextlib.contextmanager
def _blaming(diverged: str) -> Iterator[None]:
    """Spikes that never end may come from the rule's weights, or from the layer's own."""
    try:
        yield
    except SimulationError as error:
        raise RunawayError(f"{diverged} If it fails even at lr=0, the cause is in the layer: {error}") from None
