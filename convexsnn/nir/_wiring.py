"""A directed graph that can be rewritten. Its nodes may be anything."""

import graphlib
from collections.abc import Callable, Iterable
from typing import Any

from convexsnn.layers.wired import Edge


class Wiring:
    def __init__(self, nodes: dict[str, Any] | None = None, edges: Iterable[Edge] = ()) -> None:
        self.nodes, self.edges = dict(nodes or {}), list(edges)

    def sources(self, name: str) -> list[str]:
        return [source for source, target in self.edges if target == name]

    def targets(self, name: str) -> list[str]:
        return [target for source, target in self.edges if source == name]

    def add(self, name: str, node: Any) -> str:
        """Returns the name, which is changed if it was taken."""
        while name in self.nodes:
            name += "_"
        self.nodes[name] = node
        return name

    def remove(self, name: str) -> None:
        del self.nodes[name]
        self.edges = [edge for edge in self.edges if name not in edge]

    def bypass(self, name: str) -> None:
        """Remove a node, and join its sources to its targets."""
        targets, joined = self.targets(name), []
        for source, target in self.edges:
            joined += [(source, beyond) for beyond in targets] if target == name else [(source, target)]
        self.edges = joined
        self.remove(name)

    def put_before(self, name: str, label: str, node: Any) -> None:
        added = self.add(label, node)
        self.edges = [(source, added if target == name else target) for source, target in self.edges] + [(added, name)]

    def put_after(self, name: str, label: str, node: Any) -> None:
        added = self.add(label, node)
        self.edges = [(added if source == name else source, target) for source, target in self.edges] + [(name, added)]

    def search(self, start: str) -> tuple[dict[str, str], list[Edge]]:
        """Depth first, in the edges' order: the node from which each is found, and the edges that close cycles."""
        found_from, closing = {start: start}, []
        path = {start: iter(self.targets(start))}
        while path:
            name = next(reversed(path))
            target = next(path[name], None)
            if target is None:
                del path[name]
            elif target in path:
                closing.append((name, target))
            elif target not in found_from:
                found_from[target] = name
                path[target] = iter(self.targets(target))
        return found_from, closing

    def late_edges(self, start: str, has_state: Callable[[Any], bool]) -> list[Edge]:
        """An edge of each cycle. Weights that lead back get the last step's spikes, so their bias acts at once."""
        late = []
        for source, target in self.search(start)[1]:
            while not has_state(self.nodes[source]) and len(self.sources(source)) == len(self.targets(source)) == 1:
                source, target = self.sources(source)[0], source
            late.append((source, target))
        return late

    def in_order(self, late: list[Edge]) -> list[str]:
        needs = {name: [source for source in self.sources(name) if (source, name) not in late] for name in self.nodes}
        return list(graphlib.TopologicalSorter(needs).static_order())
