"""Building a program's nodes with Python's operators, and simplifying them on the way."""

from typing import Union

from convexsnn.kernels.cells.program import COMPARISONS, NUMBER, Node

Operand = Union["Expression", float]


class Graph:
    """Nodes, of which no two are equal."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._places: dict[Node, int] = {}

    def of(self, node: Node) -> "Expression":
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return Expression(self, self._places[node])

    def given(self, kind: str, count: int) -> list["Expression"]:
        return [self.of(Node(kind, value=which)) for which in range(count)]

    def lifted(self, value: Operand) -> "Expression":
        return value if isinstance(value, Expression) else self.of(Node(NUMBER, value=float(value)))

    def apply(self, op: str, *operands: Operand) -> "Expression":
        args = [self.lifted(operand) for operand in operands]
        simpler = _simplified(op, *args)
        return self.of(Node(op, tuple(arg.place for arg in args))) if simpler is None else self.lifted(simpler)


class Expression:
    def __init__(self, graph: Graph, place: int) -> None:
        self.graph, self.place = graph, place
        self.node = graph.nodes[place]
        self.number = self.node.value if self.node.op == NUMBER else None

    def parts(self) -> list["Expression"]:
        return [Expression(self.graph, place) for place in self.node.args]

    def call(self, op: str, *others: Operand) -> "Expression":
        return self.graph.apply(op, self, *others)

    def __add__(self, other: Operand) -> "Expression":
        return self.call("add", other)

    def __sub__(self, other: Operand) -> "Expression":
        return self.call("sub", other)

    def __mul__(self, other: Operand) -> "Expression":
        return self.call("mul", other)

    def __truediv__(self, other: Operand) -> "Expression":
        return self.call("div", other)

    def __rsub__(self, other: Operand) -> "Expression":
        return self.graph.apply("sub", other, self)

    def __rtruediv__(self, other: Operand) -> "Expression":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Expression":
        return self.call("neg")

    def __abs__(self) -> "Expression":
        return self.call("abs")

    def __gt__(self, other: Operand) -> "Expression":
        return self.call("gt", other)

    def __ge__(self, other: Operand) -> "Expression":
        return self.call("ge", other)

    def __lt__(self, other: Operand) -> "Expression":
        return self.graph.apply("gt", other, self)

    def __le__(self, other: Operand) -> "Expression":
        return self.graph.apply("ge", other, self)

    def equals(self, other: Operand) -> "Expression":
        return self.call("eq", other)

    def choose(self, chosen: Operand, otherwise: Operand) -> "Expression":
        return self.call("where", chosen, otherwise)

    def is_binary(self) -> bool:
        """Whether it is sure to be 0 or 1."""
        if self.node.op == "where":
            _, *choices = self.parts()
            return all(choice.is_binary() for choice in choices)
        if self.node.op == "mul":
            return all(factor.is_binary() for factor in self.parts())
        return self.node.op in COMPARISONS or self.number in (0, 1)


def _simplified(op: str, a: Expression, b: Expression | None = None, c: Expression | None = None) -> Operand | None:
    """Where values are finite, this changes none of them, but for the rounding of ``(a - b) + b``.

    It is what removes a surrogate's smooth function from the way forward.
    """
    if b is None:
        return a.parts()[0] if op == a.node.op == "neg" else None
    if c is not None:
        return a if (b.number, c.number) == (1, 0) and a.is_binary() else None
    if op == "sub" and a.place == b.place:
        return 0
    if (op == "sub" and b.number == 0) or (op == "div" and b.number == 1):
        return a
    for one, other in ((a, b), (b, a)):
        if (op == "add" and other.number == 0) or (op == "mul" and other.number == 1):
            return one
        if op == "add" and one.node.op == "sub" and one.node.args[1] == other.place:
            return one.parts()[0]
    return None
