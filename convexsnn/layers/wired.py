"""The modules that a network from NIR may need, beyond those that users build with."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from convexsnn.layers import _chaining
from convexsnn.layers.delays import Line
from convexsnn.layers.records import NetworkRun, NeuronRun

INPUT, OUTPUT = ".input", ".output"  # in a Graph's edges. No module can have these names.
Edge = tuple[str, str]


class Scale(nn.Module):
    """``x * scale + shift``, with fixed constants that broadcast against one item."""

    scale: Tensor
    shift: Tensor

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.register_buffer("scale", torch.ones(self.shape))
        self.register_buffer("shift", torch.zeros(self.shape))

    def forward(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.shift, x, self.scale)


class Delay(nn.Module):
    """Each entry of the input comes out ``steps`` later. The state is the last ``longest`` inputs."""

    stateful = True
    steps: Tensor  # it broadcasts against one item

    def __init__(self, shape: Sequence[int], longest: int) -> None:
        super().__init__()
        self.shape, self.longest = tuple(shape), longest
        self.register_buffer("steps", torch.full(self.shape, longest))

    def forward(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        line = Line(x, state, self.longest)
        return line.delayed(self.steps), line.state()


class Graph(_chaining.Network):
    """Modules as in a ``Stack``, but with branches and cycles. Each gets the sum of what its edges bring.

    Args:
        nodes: in an order in which only the ``late`` edges lead back.
        edges: by the names of the nodes, with ``INPUT`` and ``OUTPUT``.
        late: those edges that bring the last step's value, and zeros at first. With any, all runs step by step.
        shapes: of one item of the output, for each node that a late edge leaves.
    """

    def __init__(
        self,
        nodes: Mapping[str, nn.Module],
        edges: Sequence[Edge],
        late: Sequence[Edge],
        shapes: Mapping[str, Sequence[int]],
    ) -> None:
        super().__init__()
        self.nodes = nn.ModuleDict(nodes)
        self.edges = [(source, target) for source, target in edges]
        self.late = [(source, target) for source, target in late]
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}

    def _run(self, x: Tensor, state: Sequence[Any] | None, record: tuple[str, ...] | None) -> NetworkRun:
        """The state is that of the nodes, followed by the values on the late edges."""
        x = _chaining.as_sequence(x, self)
        if state is None:
            state = None, tuple(x.new_zeros(1, x.shape[1], *shape) for shape in self.shapes.values())
        if not isinstance(state, (tuple, list)) or len(state) != 2:
            raise ValueError(f"state must be the state of an earlier call, got {type(state).__name__}")
        runs = []
        for piece in x.split(1) if self.late and len(x) else [x]:
            runs.append(self._once(piece, state, record))
            state = runs[-1].state
        if len(runs) == 1:
            return runs[0]
        layers = {name: _joined([run.layers[name] for run in runs]) for name in runs[0].layers}
        return NetworkRun(torch.cat([run.output for run in runs]), runs[-1].state, layers)

    def _once(self, x: Tensor, states: Sequence[Any], record: tuple[str, ...] | None) -> NetworkRun:
        first, late = states
        values, before = {INPUT: x}, dict(zip(self.shapes, late, strict=True))

        def arriving(name: str) -> Tensor:
            sources = [source for source, target in self.edges if target == name]
            total, *others = (before[s][: len(x)] if (s, name) in self.late else values[s] for s in sources)
            return sum(others, total)

        last, layers = [], {}
        each = _chaining.states_for(list(self.nodes.values()), first)
        for (name, node), state in zip(self.nodes.items(), each, strict=True):
            passed = _chaining.through(f"nodes.{name}", node, arriving(name), state, record)
            values[name] = passed.output
            layers.update(passed.layers)
            if _chaining.has_state(node):
                last.append(passed.state)
        after = tuple(values[name].clone() for name in self.shapes) if len(x) else tuple(late)
        return NetworkRun(arriving(OUTPUT), (tuple(last), after), layers)


def _joined(runs: list[NeuronRun]) -> NeuronRun:
    traces = [name for name, value in runs[0]._asdict().items() if isinstance(value, Tensor)]
    return runs[-1]._replace(**{name: torch.cat([getattr(run, name) for run in runs]) for name in traces})
