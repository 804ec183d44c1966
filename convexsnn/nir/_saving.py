"""From a network to a NIR graph."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import nir
import numpy as np
from torch import nn
from torch.nn.utils import parametrize

from convexsnn import _checks, _weights
from convexsnn._arrays import Array
from convexsnn.layers import LIF, LearnedDelay, LIFNetwork, Neurons, Readout, Stack
from convexsnn.layers.stack import named_layers
from convexsnn.layers.wired import INPUT, OUTPUT, Graph
from convexsnn.nir import _nodes, _shapes
from convexsnn.nir._shapes import Misfit, Refusal, Shape, naming
from convexsnn.nir._wiring import Wiring

_IDLE = (nn.Identity, nn.Dropout, nn.Dropout1d, nn.Dropout2d)
_WEIGHTS = (nir.Affine, nir.Linear, nir.Conv1d, nir.Conv2d)
_LARGEST_GUESS = 512  # for the side of an input


class _Piece(NamedTuple):
    """The nodes of one module."""

    entry: str
    exit: str
    shape: Shape  # of its output


class _Writer:
    """A node that is None is a mere junction."""

    def __init__(self, dt: float) -> None:
        self.dt, self.wiring = dt, Wiring()
        self.batch_norms: list[str] = []

    def add(self, name: str, module: Any, shape: Shape) -> _Piece:
        with naming(f"Cannot write {f'layer {name}' if name else 'the network'} ({type(module).__name__})"):
            return self._add(name or type(module).__name__.lower(), module, shape, f"{name}_" if name else "")

    def _add(self, name: str, module: Any, shape: Shape, prefix: str) -> _Piece:
        kind = parametrize.type_before_parametrizations(module)  # a subclass may compute something else
        if kind in (Stack, nn.Sequential):
            return self._stack(name, module, shape, prefix)
        if kind is Graph:
            return self._graph(name, module, shape, prefix)
        if kind is LIFNetwork:
            return self._network(name, module, shape, prefix)
        if kind in (LIF, Readout):
            junction = self.wiring.add(f"{name}_input", None)
            return self._layer(name, module, {junction: shape})._replace(entry=junction)
        if kind is Neurons:
            _weights.refresh(module)
            return self._chain(name, _nodes.neurons(module, _shapes.after(module, shape), self.dt), shape)
        if kind in _IDLE:
            return self._chain(name, [None], shape)
        if kind in _nodes.RESHAPING:
            result = _shapes.after(module, shape)
            return self._chain(name, [_nodes.reshaping(module, shape, result)], result)
        if (node := _nodes.of_fixed_shape(module, shape, self.dt)) is None:
            raise ValueError("NIR has no node for it")
        piece = self._chain(name, [node], shape)
        if kind in _nodes.BATCH_NORMS:
            self.batch_norms.append(piece.entry)
        return piece

    def _chain(self, name: str, nodes: list[Any], shape: Shape) -> _Piece:
        names = [self.wiring.add(name, node) for node in nodes]
        self.wiring.edges += itertools.pairwise(names)
        return _Piece(names[0], names[-1], shape)

    def _stack(self, name: str, stack: nn.Module, shape: Shape, prefix: str) -> _Piece:
        whole = self._chain(f"{name}_input", [None], shape)
        for inner, module in named_layers(stack):
            piece = self.add(prefix + inner, module, whole.shape)
            self.wiring.edges.append((whole.exit, piece.entry))
            whole = piece._replace(entry=whole.entry)
        return whole

    def _graph(self, name: str, graph: Graph, shape: Shape, prefix: str) -> _Piece:
        found_from, _ = Wiring(edges=graph.edges).search(INPUT)
        pieces = {INPUT: self._chain(f"{name}_input", [None], shape)}
        for inner, source in found_from.items():
            if inner != INPUT:
                module = nn.Identity() if inner == OUTPUT else graph.nodes[inner]
                pieces[inner] = self.add(prefix + inner, module, pieces[source].shape)
        self.wiring.edges += [(pieces[source].exit, pieces[target].entry) for source, target in graph.edges]
        return pieces[OUTPUT]._replace(entry=pieces[INPUT].entry)

    def _network(self, name: str, network: LIFNetwork, shape: Shape, prefix: str) -> _Piece:
        first = last = self._chain(f"{name}_input", [None], shape)
        for depth, layer in enumerate(network.layers):
            sources = {last.exit: last.shape, **({first.exit: shape} if network.skip else {})}
            with naming(f"Cannot write layer {prefix}layers.{depth} (LIF)"):
                last = self._layer(f"{prefix}layer{depth}", layer, sources)
        return last._replace(entry=first.entry)

    def _layer(self, name: str, layer: Any, sources: dict[str, Shape]) -> _Piece:
        """The layer's input is the outputs of the ``sources``, side by side."""
        _weights.refresh(layer)
        if any(len(shape) != 1 for shape in sources.values()):
            raise Misfit(f"NIR's weights take items with one axis, not of shape {next(iter(sources.values()))}")
        widths = [width for (width,) in sources.values()]
        shape, recurrent = _shapes.after(layer, (sum(widths),)), getattr(layer, "recurrent_weight", None)
        # snnTorch finds a recurrent layer by these two names.
        piece = self._chain(name if recurrent is None else f"{name}.lif", _nodes.neurons(layer, shape, self.dt), shape)
        delayed = getattr(layer, "delay_weight", None)
        bias = layer.bias
        for delay, weight in enumerate([layer.input_weight, *(() if delayed is None else delayed)]):
            for source, block in zip(sources, weight.split(widths, dim=1), strict=True):
                line = [nir.Delay(np.full(block.shape[1], delay * self.dt))] if delay else []
                path = self._chain(
                    f"{name}_delay{delay}" if delay else f"{name}_weight",
                    [*line, _nodes.dense(_nodes.array(block), bias)],
                    shape,
                )
                self.wiring.edges += [(source, path.entry), (path.exit, piece.entry)]
                bias = None
        if recurrent is not None:
            back = self.wiring.add(f"{name}.w_rec", _nodes.dense(_nodes.array(recurrent)))
            self.wiring.edges += [(piece.exit, back), (back, piece.entry)]
        return piece


def _rescaled(node: Any, factor: Array, shift: Array | None = None) -> Any:
    """The node with weights whose output is ``factor * output + shift``, for each channel."""
    node.weight = node.weight * factor.reshape(-1, *[1] * (node.weight.ndim - 1))
    if isinstance(node, nir.Linear):
        return node if shift is None else nir.Affine(node.weight, shift)
    node.bias = factor * node.bias + (0 if shift is None else shift)
    return node


def _own_weights(wiring: Wiring, name: str) -> list[str]:
    """The sources of a node, if all of them are weights that feed it alone."""
    sources = wiring.sources(name)
    own = all(isinstance(wiring.nodes[source], _WEIGHTS) and wiring.targets(source) == [name] for source in sources)
    return sources if own else []


def _simplify(wiring: Wiring, batch_norms: list[str]) -> None:
    for name in [name for name, node in wiring.nodes.items() if node is None]:
        wiring.bypass(name)
    for name in batch_norms:
        if len(sources := _own_weights(wiring, name)) == 1:
            norm, (source,) = wiring.nodes[name], sources
            wiring.nodes[source] = _rescaled(wiring.nodes[source], norm.weight.diagonal().ravel(), norm.bias)
            wiring.bypass(name)
    for name, node in list(wiring.nodes.items()):
        # Norse ignores a LIF's r. snnTorch needs r dt / τ to be the same for all neurons, as it is with one τ.
        if isinstance(node, nir.LIF) and not np.ptp(node.r) and (sources := _own_weights(wiring, name)):
            for source in sources:
                wiring.nodes[source] = _rescaled(wiring.nodes[source], node.r.ravel()[:1])
            node.r = np.ones_like(node.r)


def _graph_for(net: nn.Module, dt: float, shape: Shape) -> Any:
    writer = _Writer(dt)
    wiring = writer.wiring
    first, last = wiring.add("input", nir.Input(np.array(shape))), wiring.add("output", None)
    piece = writer.add("", net, shape)
    wiring.nodes[last] = nir.Output(np.array(piece.shape))
    wiring.edges += [(first, piece.entry), (piece.exit, last)]
    _simplify(wiring, writer.batch_norms)
    with naming("The nir package refuses the graph of this network"):
        return nir.NIRGraph(wiring.nodes, wiring.edges)


def _fits(net: nn.Module, dt: float, shape: Shape) -> bool:
    try:
        _graph_for(net, dt, shape)
    except Refusal as error:
        if not isinstance(error.__cause__, Misfit):
            raise
        return False
    return True


def _input_shape(net: nn.Module, dt: float) -> Shape:
    if "input_shape" in (metadata := getattr(net, "metadata", {})):
        return tuple(map(int, metadata["input_shape"]))
    for module in net.modules():
        if isinstance(module, (nn.Conv1d, nn.Conv2d)):
            shapes = [(module.in_channels, *[side] * len(module.kernel_size)) for side in range(1, _LARGEST_GUESS + 1)]
            guess = next((shape for shape in shapes if _fits(net, dt, shape)), None)
            if guess is None or _fits(net, dt, (module.in_channels, *(4 * side for side in guess[1:]))):
                break
            warnings.warn(f"input_shape is taken to be {guess}, the smallest square that fits", stacklevel=4)
            return guess
        if isinstance(module, LearnedDelay) and len(module.shape) == 1:
            return module.shape
        for size in ("in_features", "features", "num_features"):
            if getattr(module, size, None) is not None:
                return (getattr(module, size),)
    if isinstance(net, Neurons) and len(net.shape) == 1:
        return net.shape
    raise ValueError("NIR needs the shape of one item, and this network leaves it open: give input_shape")


def graph(net: nn.Module, dt: float, input_shape: Sequence[int] | None) -> Any:
    if not isinstance(net, nn.Module):
        raise ValueError(f"net must be a torch module, got {type(net).__name__}")
    if input_shape is None:
        return _graph_for(net, dt, _input_shape(net, dt))
    for size in input_shape if isinstance(input_shape, Sequence) and input_shape else [None]:
        _checks.count("each size in input_shape", size)
    return _graph_for(net, dt, tuple(map(int, input_shape)))
