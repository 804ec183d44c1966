"""From a NIR graph to a network."""

import collections
import warnings
from typing import Any

import h5py
import nir
import numpy as np
import torch
from torch import nn

from convexsnn import _checks, _files
from convexsnn.layers import LIF, Neurons, Stack
from convexsnn.layers._chaining import has_state
from convexsnn.layers.wired import INPUT, OUTPUT, Graph
from convexsnn.nir import _euler, _modules, _shapes
from convexsnn.nir._euler import Stepped
from convexsnn.nir._shapes import Shape, naming
from convexsnn.nir._wiring import Wiring

_ITEM_AXES = {nir.Affine: 1, nir.Linear: 1, nir.Conv1d: 2, nir.Conv2d: 3}
_SHORT_STEP = 0.1  # below it, a graph whose integrators have r = 1 has hardly meant its input to shrink by dt


def _unchecked(node: dict[str, Any]) -> dict[str, Any]:
    """Without nir's check of the declared sizes, which some libraries' files fail. The true ones are checked here."""
    if node["type"] != "NIRGraph":
        return node
    return {**node, "nodes": {name: _unchecked(inner) for name, inner in node["nodes"].items()}, "type_check": False}


def read(path: _files.PathLike) -> Any:
    with open(path, "rb") as file:
        try:
            with h5py.File(file, "r") as content:  # nir.read would check each subgraph, whatever it is told
                return nir.dict2NIRNode(_unchecked(nir.serialization.hdf2dict(content["node"])))
        except Exception as error:  # h5py and nir raise many kinds
            raise ValueError(f"{path} is not a NIR graph, or it is truncated or damaged ({error!r})") from None


def _only(graph: Any, kind: type, prefix: str) -> str:
    names = [name for name, node in graph.nodes.items() if isinstance(node, kind)]
    if len(names) != 1:
        whose = f"The subgraph {prefix[:-1]!r}" if prefix else "The graph"
        raise ValueError(f"{whose} must have one {kind.__name__} node, but it has {names or 'none'}")
    return prefix + names[0]


def _unnest(graph: Any, wiring: Wiring, prefix: str) -> tuple[str, str]:
    """Add all nodes and edges to ``wiring``. Returns the names there of the graph's input and output."""
    entries, exits = {}, {}
    for name, node in graph.nodes.items():
        if isinstance(node, nir.NIRGraph):
            entries[name], exits[name] = _unnest(node, wiring, f"{prefix}{name}.")
        else:
            entries[name] = exits[name] = wiring.add(prefix + name, node)
    for source, target in dict.fromkeys(map(tuple, graph.edges)):
        if source not in exits or target not in entries:
            raise ValueError(f"The edge from {prefix + source!r} to {prefix + target!r} names a node that is not there")
        wiring.edges.append((exits[source], entries[target]))
    first, last = (_only(graph, kind, prefix).removeprefix(prefix) for kind in (nir.Input, nir.Output))
    return entries[first], exits[last]


def _flat(graph: Any) -> tuple[Wiring, Shape]:
    """With ``INPUT`` and ``OUTPUT`` as the only nodes that do nothing. Also returns the input's shape."""
    if not isinstance(graph, nir.NIRGraph):
        raise ValueError(f"path_or_graph must be a path or a nir.NIRGraph, got {type(graph).__name__}")
    wiring = Wiring({INPUT: None, OUTPUT: None})
    first, last = _unnest(graph, wiring, "")
    with naming("The graph's Input has no valid shape"):
        shape = tuple(int(size) for size in np.ravel(wiring.nodes[first].input_type["input"]))
        for size in shape:
            _checks.count("each size", size)
    wiring.edges += [(INPUT, first), (last, OUTPUT)]
    reached, _ = wiring.search(INPUT)
    if unreached := [name for name in wiring.nodes if name not in reached and name != OUTPUT]:
        raise ValueError(f"No path leads from the graph's Input to {', '.join(map(repr, unreached))}")
    for name, node in list(wiring.nodes.items()):
        if isinstance(node, (nir.Input, nir.Output, nir.ir.graph.Identity)):
            if name in wiring.targets(name):
                raise ValueError(f"The node {name!r} lies on a cycle without weights or neurons")
            wiring.bypass(name)
    return wiring, shape


def _batch_axes(wiring: Wiring, shape: Shape) -> int:
    """A graph that was traced on a batch may count its axes in the input's shape."""
    reached, _ = wiring.search(INPUT)
    for name in reached:
        if isinstance(wiring.nodes[name], nir.Flatten):
            break
        if (axes := _ITEM_AXES.get(type(wiring.nodes[name]))) is not None:
            return max(len(shape) - axes, 0)
    return 0


def _feeding_only(wiring: Wiring, source: str, name: str) -> bool:
    return isinstance(wiring.nodes[source], nn.Linear) and wiring.targets(source) == [name]


def _fuse(wiring: Wiring, name: str, neurons: Stepped) -> None:
    """Put a layer in the neurons' place, with as many of the weights around them as it can hold."""
    recurrent = incoming = None
    if _modules.is_a_row(neurons):
        loops = [s for s in wiring.sources(name) if _feeding_only(wiring, s, name) and wiring.sources(s) == [name]]
        if loops and neurons.threshold is not None:
            recurrent = wiring.nodes[loops[0]]
            wiring.remove(loops[0])
        source, *others = wiring.sources(name)
        if not others and _feeding_only(wiring, source, name):
            incoming = wiring.nodes[source]
            wiring.bypass(source)
    if incoming is not None or recurrent is not None:
        wiring.nodes[name] = _modules.with_weights(neurons, incoming, recurrent)
    else:
        wiring.nodes[name] = _modules.without_weights(neurons)
        if (neurons.gain != 1).any():
            wiring.put_before(name, f"{name}.gain", _modules.scale(neurons.gain))
    if neurons.threshold is None and neurons.rest.any():
        wiring.put_after(name, f"{name}.rest", _modules.scale(shift=neurons.rest))


def _output_shapes(wiring: Wiring, first: Shape) -> dict[str, Shape]:
    found_from, _ = wiring.search(INPUT)
    shapes = {INPUT: first}
    for name, source in found_from.items():
        if name not in (INPUT, OUTPUT):
            with naming(f"Cannot load the node {name!r}"):
                shapes[name] = _shapes.after(wiring.nodes[name], shapes[source])
    for name in wiring.nodes:
        if len(arriving := {shapes[source] for source in wiring.sources(name)}) > 1:
            raise ValueError(f"Cannot load the node {name!r}: its inputs have different shapes, {sorted(arriving)}")
    return shapes


def _torch_names(names: list[str]) -> dict[str, str]:
    """A module's name has no dot, and is no attribute of its container."""
    renamed, taken = {INPUT: INPUT, OUTPUT: OUTPUT}, {"", "metadata", *dir(Stack()), *dir(nn.ModuleDict())}
    for name in names:
        new = name.replace(".", "_")
        while new in taken:
            new += "_"
        taken.add(new)
        renamed[name] = new
    return renamed


def _assembled(wiring: Wiring, shapes: dict[str, Shape]) -> nn.Module:
    late = wiring.late_edges(INPUT, has_state)
    order = [name for name in wiring.in_order(late) if name not in (INPUT, OUTPUT)]
    names = _torch_names(order)
    modules = collections.OrderedDict((names[name], wiring.nodes[name]) for name in order)
    if sorted(wiring.edges) == sorted(zip([INPUT, *order], [*order, OUTPUT], strict=True)):
        return Stack(modules)
    edges, late_edges = ([(names[source], names[target]) for source, target in each] for each in (wiring.edges, late))
    return Graph(modules, edges, late_edges, {names[source]: shapes[source] for source, _ in late})


def _warn_of_steps_as_units(nodes: dict[str, Any], dt: float) -> None:
    integrators = {name: node for name, node in nodes.items() if isinstance(node, (nir.I, nir.IF))}
    names = [name for name, node in integrators.items() if (_euler.array(node, "r") == 1).all()]
    if names and dt < _SHORT_STEP:
        warnings.warn(
            f"The node {names[0]!r} has r = 1, so at dt={dt:g} it takes only that share of its input, and may never "
            "fire. Libraries that count time in steps, such as Sinabs, write that: load their graphs with dt=1.",
            stacklevel=4,
        )


def _set_reset(wiring: Wiring, reset: str) -> None:
    for name, layer in wiring.nodes.items():
        if not isinstance(layer, (LIF, Neurons)) or layer.threshold is None:
            continue
        if layer.reset_voltage is not None and reset != "hard":
            raise ValueError(f"Cannot load {name!r} with reset={reset!r}: its v_reset is not its resting voltage")
        layer.reset = reset


def network(graph: Any, dt: float, reset: str, dtype: torch.dtype) -> nn.Module:
    wiring, shape = _flat(graph)
    as_given = dict(wiring.nodes)
    batch_axes = _batch_axes(wiring, shape)
    for name, node in wiring.nodes.items():
        with naming(f"Cannot load the node {name!r} ({type(node).__name__})"):
            if isinstance(node, _euler.NEURONS):
                wiring.nodes[name] = _euler.stepped(node, dt)
            elif name not in (INPUT, OUTPUT):
                wiring.nodes[name] = _modules.stateless_or_delay(node, dt, batch_axes)
    for name, node in list(wiring.nodes.items()):
        if isinstance(node, Stepped):
            with naming(f"Cannot load the neurons {name!r} with their weights"):
                _fuse(wiring, name, node)
    _set_reset(wiring, reset)
    _warn_of_steps_as_units(as_given, dt)
    net: Any = _assembled(wiring, _output_shapes(wiring, shape[batch_axes:])).to(dtype)
    for name, value in net.state_dict().items():
        _checks.finite(**{f"{name}, in {dtype},": value})
    net.metadata = {"input_shape": [str(size) for size in shape[batch_axes:]]}
    return net
