"""One step of one neuron and its gradient, as a list of operations on numbers.

A program travels as text: through the op, and into exported files. So it can name only the operations below, and
``Program.parse`` checks all of it. Its names serve error messages, and never reach the code that is generated.
"""

import json
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

MOST_NODES = 4096  # some thirty times an adaptive neuron's. The compilers would take minutes for more.
# Each operation, with its number of arguments. Truth is 1 and falsehood is 0.
OPERATIONS = {
    **dict.fromkeys(("neg", "abs", "floor", "sqrt", "exp", "expm1", "log", "sin", "cos"), 1),
    **dict.fromkeys(("add", "sub", "mul", "div", "gt", "ge", "eq"), 2),
    "where": 3,
}
COMPARISONS = ("gt", "ge", "eq")
REDUCTIONS = ("sum", "max")  # over an item's neurons. Only a gradient may have them, as that of ``Competitive`` does.
# What a step is given. A seed is the loss's gradient for a variable of the new state.
CURRENT, STATE, CONSTANT, SEED, NUMBER = "current", "state", "constant", "seed", "number"


class Node(NamedTuple):
    op: str
    args: tuple[int, ...] = ()  # the places of earlier nodes
    value: float = 0  # of a number; for what else is given, which one it is


def reached(nodes: Sequence[Node], roots: Iterable[int], known: Collection[int] = ()) -> list[int]:
    """In order, the nodes that it takes to compute ``roots`` from the ``known`` ones."""
    found, waiting = set(), list(roots)
    while waiting:
        if (place := waiting.pop()) not in found and place not in known:
            found.add(place)
            waiting += nodes[place].args
    return sorted(found)


class Names(NamedTuple):
    constants: tuple[str, ...]
    variables: tuple[str, ...]  # of the state. The last is the output, which recurrent weights feed back.


class Program(NamedTuple):
    """Its results are places in ``nodes``."""

    names: Names
    nodes: tuple[Node, ...]
    state: tuple[int, ...]  # after the step
    g_current: int
    g_state: tuple[int, ...]  # before the step
    g_constants: tuple[int, ...]
    recorded: tuple[int, ...]  # the variables that are kept for each step, beside the output

    def text(self) -> str:
        return json.dumps(self, separators=(",", ":"))

    @staticmethod
    def parse(text: str) -> "Program":
        try:
            names, nodes, state, g_current, g_state, g_constants, recorded = json.loads(text)
            program = Program(
                Names(*(tuple(map(str, group)) for group in names)),
                tuple(Node(op, tuple(args), value) for op, args, value in nodes),
                tuple(state),
                g_current,
                tuple(g_state),
                tuple(g_constants),
                tuple(recorded),
            )
            if _is_sound(program):
                return program
        except (TypeError, ValueError, OverflowError, RecursionError):
            pass
        raise ValueError("The program of this layer's neurons is damaged, or comes from a later release.")


def _below(count: int, places: Iterable[object]) -> bool:
    return all(type(place) is int and 0 <= place < count for place in places)


def _is_sound(program: Program) -> bool:
    nodes, constants, variables = program.nodes, len(program.names.constants), len(program.names.variables)
    given = {CURRENT: 1, STATE: variables, SEED: variables, CONSTANT: constants}
    arity = OPERATIONS | dict.fromkeys(REDUCTIONS, 1) | dict.fromkeys((*given, NUMBER), 0)
    for place, node in enumerate(nodes):
        if len(node.args) != arity.get(node.op) or not _below(place, node.args):
            return False
        if type(node.value) is not float if node.op == NUMBER else not _below(given.get(node.op, 1), [node.value]):
            return False
    return (
        len(nodes) <= MOST_NODES
        and 0 < variables == len(program.state) == len(program.g_state)
        and constants == len(program.g_constants)
        and _below(len(nodes), [*program.state, program.g_current, *program.g_state, *program.g_constants])
        and _below(variables, program.recorded)
        and not any(nodes[place].op in (SEED, *REDUCTIONS) for place in reached(nodes, program.state))
    )
