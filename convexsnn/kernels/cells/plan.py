"""A program, cut into the routines that every back end's time loops call.

What depends on the constants alone is derived once, before the loop. The way forward leaves a few values on a tape at
each step. The way back restores the state from them, and computes the rest again.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from convexsnn.kernels.cells.expressions import Expression, Graph
from convexsnn.kernels.cells.program import (
    CONSTANT,
    CURRENT,
    NUMBER,
    REDUCTIONS,
    SEED,
    STATE,
    Names,
    Program,
    reached,
)

Operations = Mapping[str, Callable[..., Any]]
KEPT_PROGRAMS = 1024  # in each cache. A number that changes with each call, such as a slope, makes a program each time.


class Routine(NamedTuple):
    """Straight code from groups of values to groups of values. The first group that it takes is the plan's numbers."""

    sizes: tuple[int, ...]  # of the groups that it takes
    instructions: tuple[tuple[str, tuple[int, ...]], ...]  # each adds a value, from the places of earlier ones
    results: tuple[tuple[int, ...], ...]

    def run(self, operations: Operations, *groups: Sequence[Any]) -> list[list[Any]]:
        """On a back end's kind of value: tensors, LLVM's vectors, or names in source code."""
        values = [value for group in groups for value in group]
        for op, args in self.instructions:
            values.append(operations[op](*(values[place] for place in args)))
        return [[values[place] for place in group] for group in self.results]


class Routines(NamedTuple):
    """A kernel is compiled for these, and so for any numbers. An entry is what the tape holds of one step."""

    derive: Routine  # (constants) → (derived)
    advance: Routine  # (derived, [current], state) → (new state, entry, recorded)
    restore: Routine  # (derived, entry) → (the state after that step, as far as the way back reads it)
    # (derived, entry, state, g_new_state, [g_output], g_recorded, g_constants, totals)
    #     → ([g_current], g_state, g_constants with this step's added, the terms of the totals)
    undo: Routine
    reductions: tuple[str, ...]  # how each total comes from its terms, which depend only on the totals before it
    rounds: tuple[tuple[int, ...], ...]  # those places, in groups whose terms need only the totals of earlier groups
    binary: bool  # the output is 0 or 1


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    names: Names
    numbers: tuple[float, ...]
    routines: Routines
    recorded: tuple[int, ...]  # as in the program
    derived: int  # the size of that group
    taped: int  # the size of an entry


def _places(values: Sequence[Expression]) -> list[int]:
    return [value.place for value in values]


def _rebuilt(program: Program, graph: Graph, seeds: list[Expression]) -> list[Expression]:
    """The gradient multiplies by reciprocals, which it can share or derive. The step itself keeps its rounding."""
    values: list[Expression] = []
    forward = set(reached(program.nodes, program.state))
    for place, node in enumerate(program.nodes):
        args = [values[arg] for arg in node.args]
        if node.op == SEED:
            values.append(seeds[int(node.value)])
        elif node.op == "div" and place not in forward:
            above, below = args
            values.append(above * (1 / below.number if below.number else 1 / below))
        else:
            values.append(graph.of(node._replace(args=tuple(_places(args)))))
    return values


class _Planner:
    def __init__(self, program: Program, fed_back: bool) -> None:
        graph, variables = Graph(), len(program.state)
        self.graph, self.nodes, self.fed_back = graph, graph.nodes, fed_back
        self.g_after = graph.given(SEED, variables)
        self.g_output, self.g_recorded = graph.given("g_output", 1), graph.given("g_recorded", len(program.recorded))
        seeds = list(self.g_after)
        for variable, gradient in zip((-1, *program.recorded), (*self.g_output, *self.g_recorded), strict=True):
            seeds[variable] += gradient
        values = _rebuilt(program, graph, seeds)
        self.zero = graph.lifted(0)
        self.current, self.constants = graph.given(CURRENT, 1), graph.given(CONSTANT, len(program.g_constants))
        self.before = graph.given(STATE, variables)
        self.after = [values[place] for place in program.state]
        self.g_current = [values[program.g_current]]
        self.g_before = [values[place] for place in program.g_state]
        self.sums = graph.given("sum so far", len(self.constants))
        self.new_sums = [total + values[place] for total, place in zip(self.sums, program.g_constants, strict=True)]
        self.gradients = _places([*self.g_current, *self.g_before, *self.new_sums])
        self.numbers = [Expression(graph, place) for place, node in enumerate(self.nodes) if node.op == NUMBER]

    def derived(self) -> list[Expression]:
        """What depends on the constants alone, and is read by what does not."""
        fixed: set[int] = set()
        read = {*_places(self.after), *self.gradients}
        for place in reached(self.nodes, read):
            node = self.nodes[place]
            if node.op in (CONSTANT, NUMBER) or (node.args and node.op not in REDUCTIONS and fixed >= set(node.args)):
                fixed.add(place)
            else:
                read.update(node.args)
        return [Expression(self.graph, place) for place in sorted(fixed & read) if self.nodes[place].op != NUMBER]

    def needed(self, entry: Sequence[Expression]) -> list[bool]:
        """For each variable, whether the way back reads what it was before the step."""
        read = set(reached(self.nodes, self.gradients, _places(entry)))
        return [value.place in read or (self.fed_back and value is self.before[-1]) for value in self.before]

    def _suffices(self, entry: Sequence[Expression]) -> bool:
        restored = [value.place for value, needed in zip(self.after, self.needed(entry), strict=True) if needed]
        for roots, missing in ((self.gradients, (CURRENT,)), (restored, (CURRENT, STATE))):
            if any(self.nodes[place].op in missing for place in reached(self.nodes, roots, _places(entry))):
                return False
        return True

    def entry(self) -> list[Expression]:
        """Of the new state and the current, all that the way back cannot do without. For a LIF that is the voltage."""
        entry = [*self.after, *self.current]
        for place in reversed(range(len(entry))):
            if self._suffices(fewer := entry[:place] + entry[place + 1 :]):
                entry = fewer
        return entry

    def totals(self) -> list[Expression]:
        places = reached(self.nodes, self.gradients)
        return [Expression(self.graph, place) for place in places if self.nodes[place].op in REDUCTIONS]

    def rounds(self, totals: Sequence[Expression]) -> tuple[tuple[int, ...], ...]:
        depths: list[int] = []
        for total in totals:
            read = reached(self.nodes, total.node.args)
            depths.append(
                1 + max((d for d, earlier in zip(depths, totals, strict=False) if earlier.place in read), default=0)
            )
        return tuple(tuple(place for place, own in enumerate(depths) if own == depth) for depth in sorted(set(depths)))

    def routine(self, given: Sequence[Sequence[Expression]], results: Sequence[Sequence[Expression]]) -> Routine:
        groups = [self.numbers, *given]
        inputs = [value.place for group in groups for value in group]
        places = {node: inputs.index(node) for node in inputs}
        instructions = []
        for node in reached(self.nodes, [value.place for group in results for value in group], places):
            instructions.append((self.nodes[node].op, tuple(places[arg] for arg in self.nodes[node].args)))
            places[node] = len(inputs) + len(instructions) - 1
        found = tuple(tuple(places[value.place] for value in group) for group in results)
        return Routine(tuple(map(len, groups)), tuple(instructions), found)


@functools.lru_cache(KEPT_PROGRAMS)
def plan_of(text: str, fed_back: bool) -> Plan:
    """With ``fed_back`` there are recurrent weights, whose gradient reads the output of the step before."""
    program = Program.parse(text)
    step = _Planner(program, fed_back)
    derived, entry, totals = step.derived(), step.entry(), step.totals()
    recorded = [step.after[variable] for variable in program.recorded]
    restored = [value if needed else step.zero for value, needed in zip(step.after, step.needed(entry), strict=True)]
    terms = [term for total in totals for term in total.parts()]
    routines = Routines(
        derive=step.routine([step.constants], [derived]),
        advance=step.routine([derived, step.current, step.before], [step.after, entry, recorded]),
        restore=step.routine([derived, entry], [restored]),
        undo=step.routine(
            [derived, entry, step.before, step.g_after, step.g_output, step.g_recorded, step.sums, totals],
            [step.g_current, step.g_before, step.new_sums, terms],
        ),
        reductions=tuple(total.node.op for total in totals),
        rounds=step.rounds(totals),
        binary=step.after[-1].is_binary(),
    )
    numbers = tuple(number.node.value for number in step.numbers)
    return Plan(program.names, numbers, routines, program.recorded, len(derived), len(entry))
