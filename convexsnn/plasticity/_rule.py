"""What the local rules share: the optimizer hook, schedules and state."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from convexsnn import _checks

Schedule = float | Callable[[int], float]


def value_at(name: str, schedule: Schedule, step: int) -> float:
    value = schedule(step) if callable(schedule) else schedule
    _checks.number(name, value)
    return value


class LocalRule:
    """Observations gather in ``_memory`` until a step applies them."""

    def __init__(self, memory: dict[str, Tensor], growing: tuple[str, ...] = ()) -> None:
        self.steps = 0
        self._memory, self._growing = memory, growing

    def attach(self, optimizer: torch.optim.Optimizer) -> RemovableHandle:
        """Take a ``step`` after each of the optimizer's, until the handle's ``remove`` is called."""
        if not hasattr(optimizer, "register_step_post_hook"):
            raise ValueError(f"optimizer must be a torch optimizer, got {type(optimizer).__name__}")
        # After, because a closure (as under Lightning) may call observe inside the optimizer's step.
        return optimizer.register_step_post_hook(lambda *_: self.step())

    def step(self) -> None:
        """Apply what all processes have observed since the last step. If that is nothing, nothing changes."""
        with torch.no_grad():
            self.steps += self._apply()

    def rates_in_force(self) -> dict[str, float]:
        """The ``lr`` of the next step, and its ``drift`` if the rule has one."""
        schedules = {name: getattr(self, name) for name in ("lr", "drift") if hasattr(self, name)}
        return {name: float(value_at(name, schedule, self.steps)) for name, schedule in schedules.items()}

    def state_dict(self) -> dict[str, Any]:
        """The step count, the running statistics and any observations not yet applied."""
        return {"steps": self.steps, **{name: value.clone() for name, value in self._memory.items()}}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from what ``state_dict`` gave."""
        if set(state) != {"steps", *self._memory}:
            raise ValueError(f"state has the keys {sorted(state)}, so it comes from another rule or variant")
        for name, mine in self._memory.items():
            _checks.shape(
                f"state[{name!r}]", state[name], "any" if name in self._growing else len(mine), *mine.shape[1:]
            )
        self.steps = int(state["steps"])
        self._memory = {name: state[name].to(mine, copy=True) for name, mine in self._memory.items()}

    def _memory_on(self, device: torch.device) -> dict[str, Tensor]:
        """The memory, after following the layer to ``device``."""
        if any(value.device != device for value in self._memory.values()):
            wide = _checks.widest_dtype(device)
            self._memory = {name: value.to(device, wide) for name, value in self._memory.items()}
        return self._memory

    def _apply(self) -> bool:
        raise NotImplementedError
