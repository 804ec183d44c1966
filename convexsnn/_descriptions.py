"""A module's structure as plain data, and the module again from that. Its tensors are left to the state dict."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from convexsnn import _weights, cells
from convexsnn.control.controller import Controller
from convexsnn.kernels import surrogate_codes
from convexsnn.layers import (
    LIF,
    ConvexSNN,
    DaleSNN,
    DynamicSNN,
    InTime,
    LearnedDelay,
    LIFNetwork,
    Neurons,
    Population,
    Readout,
    Stack,
)
from convexsnn.layers.driven import Driven
from convexsnn.layers.oversampled import Oversampled
from convexsnn.layers.scaling import Affine, Compress, Shortcut
from convexsnn.layers.stack import named_layers
from convexsnn.layers.system_model import History, SystemModel
from convexsnn.layers.wired import Delay, Graph, Scale


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda module: {name: getattr(module, name) for name in names}


def _convex(layer: ConvexSNN) -> dict[str, Any]:
    arguments = _attributes("in_features", "out_features", "num_neurons", *layer.OPTIONS)(layer)
    return {**arguments, "bias": isinstance(layer.bias, nn.Parameter)}


def _dynamic(layer: DynamicSNN) -> dict[str, Any]:
    sizes = layer.in_features, layer.out_features, layer.num_neurons
    pieces = 0 if layer.pieces is None else len(layer.pieces.centres)
    if layer.pieces is not None:
        _refuse_derived(layer.pieces)
    return {
        "sizes": sizes,
        "threshold": layer.given_threshold,
        "num_pieces": pieces,
        **_attributes(*layer.OPTIONS)(layer),
    }


def _blank_system(inputs: int, dimensions: int, neurons: int) -> dict[str, Any]:
    """Stand-ins for what the state dict holds."""
    shapes = {"A": (dimensions, dimensions), "B": (dimensions, inputs), "directions": (neurons, dimensions)}
    return {name: np.ones(shape) for name, shape in shapes.items()}


def _with_bias(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda module: {**_attributes(*names)(module), "bias": module.bias is not None}


def _checkpoints(layer: LIF | Neurons | Readout | Population) -> dict[str, Any]:
    return {} if layer.checkpoint_every is None else {"checkpoint_every": layer.checkpoint_every}


def _constants(layer: LIF | Neurons | Readout) -> dict[str, Any]:
    """Only the kind of each; the state dict has the values."""
    arguments = {"decay": 0.0 if layer.phase is None else 0j, "learn_decay": isinstance(layer.raw_decay, nn.Parameter)}
    if layer.raw_synapse is not None:
        arguments.update(synapse=0.0, learn_synapse=isinstance(layer.raw_synapse, nn.Parameter))
    if layer.raw_adaptation is not None:
        arguments.update(adaptation=True, learn_adaptation=isinstance(layer.raw_adaptation, nn.Parameter))
    if layer.reset_voltage is not None:
        arguments.update(reset_voltage=0.0)
    return arguments | _checkpoints(layer)


def _firing(layer: LIF | Neurons) -> dict[str, Any]:
    options = _attributes("reset", "detach_reset", "surrogate", "backend")(layer)
    return {**options, **_constants(layer), "learn_threshold": isinstance(layer.threshold, nn.Parameter)}


def _lif(layer: LIF) -> dict[str, Any]:
    return {**_with_bias("in_features", "num_neurons", "recurrent", "delays")(layer), **_firing(layer)}


def _neurons(layer: Neurons) -> dict[str, Any]:
    return {"shape": layer.shape, "threshold": None if layer.threshold is None else 1.0, **_firing(layer)}


def _readout(layer: Readout) -> dict[str, Any]:
    return {**_with_bias("in_features", "out_features", "average")(layer), **_constants(layer)}


def _population(layer: Population) -> dict[str, Any]:
    return {"cell": layer.cell, **_with_bias("in_features", "out_features", "recurrent")(layer), **_checkpoints(layer)}


def _cell(cell: Any) -> dict[str, Any]:
    """With the shape of each constant."""
    if type(cell) not in _CELLS.values():
        raise ValueError(
            f"save cannot store a {type(cell).__name__}, since a model file never chooses code to run: "
            "save the state_dict, and build the model again to load it"
        )
    _refuse_derived(cell)
    tensors = {**dict(cell.named_buffers()), **dict(cell.named_parameters())}
    return {
        "type": type(cell).__name__,
        "dt": float(cell.dt),
        "surrogate": _plain("surrogate", cell.surrogate),
        "shapes": {name: tuple(value.shape) for name, value in tensors.items()},
        "learned": [name for name, _ in cell.named_parameters()],
    }


def _built_cell(spec: dict[str, Any]) -> nn.Module:
    constants = {name: torch.empty(shape) for name, shape in spec["shapes"].items()}
    cell = _CELLS[spec["type"]](**constants, dt=spec["dt"], surrogate=_built_surrogate(*spec["surrogate"]))
    for name in spec["learned"]:
        setattr(cell, name, nn.Parameter(constants[name]))
    return cell


def _built_surrogate(name: str, parameter: float) -> Any:
    return {kind.__name__: kind for kind in surrogate_codes.BUILT_IN}[name](parameter)


def _refuse_derived(module: nn.Module) -> None:
    if derived := _weights.hooked(module):
        raise ValueError(
            f"save cannot store how {derived[0]} is derived: make it permanent with torch.nn.utils.prune.remove "
            "or the like, or save the state_dict"
        )


def _batch_norm(module: nn.BatchNorm1d) -> dict[str, Any]:
    arguments = _attributes("num_features", "eps", "momentum", "affine", "track_running_stats")(module)
    return {**arguments, "bias": False} if module.affine and module.bias is None else arguments


_WINDOW = ("kernel_size", "stride", "padding")
_CONVOLUTION = _with_bias("in_channels", "out_channels", *_WINDOW, "dilation", "groups", "padding_mode")
_AVERAGE = (*_WINDOW, "ceil_mode", "count_include_pad")
_CELLS: dict[str, Any] = {kind.__name__: kind for kind in (cells.Izhikevich, cells.AdEx)}
_CONTAINERS = {kind.__name__: kind for kind in (nn.Sequential, Stack)}
_WRAPPERS: dict[str, Any] = {kind.__name__: kind for kind in (Driven, InTime)}

# The only classes that a file can name, each with the way to read its constructor's arguments.
_MODULES: dict[type[nn.Module], Callable[[Any], dict[str, Any]]] = {
    ConvexSNN: _convex,
    DaleSNN: _attributes("in_features", "out_features", "num_excitatory", "num_inhibitory", *DaleSNN.OPTIONS),
    DynamicSNN: _dynamic,
    LIF: _lif,
    Neurons: _neurons,
    Readout: _readout,
    Population: _population,
    LearnedDelay: lambda module: {"features": module.shape, **_attributes("max_delay", "width")(module)},
    Affine: _attributes("features"),
    Compress: _attributes("features"),
    History: _attributes("features", "order", "memory"),
    Scale: _attributes("shape"),
    Delay: _attributes("shape", "longest"),
    nn.Linear: _with_bias("in_features", "out_features"),
    **dict.fromkeys((nn.Conv1d, nn.Conv2d, nn.Conv3d), _CONVOLUTION),
    **dict.fromkeys((nn.MaxPool1d, nn.MaxPool2d, nn.MaxPool3d), _attributes(*_WINDOW, "dilation", "ceil_mode")),
    nn.AvgPool1d: _attributes(*_AVERAGE),
    **dict.fromkeys((nn.AvgPool2d, nn.AvgPool3d), _attributes(*_AVERAGE, "divisor_override")),
    **dict.fromkeys((nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d, nn.AdaptiveAvgPool3d), _attributes("output_size")),
    **dict.fromkeys((nn.AdaptiveMaxPool1d, nn.AdaptiveMaxPool2d, nn.AdaptiveMaxPool3d), _attributes("output_size")),
    **dict.fromkeys((nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d), _batch_norm),
    nn.Flatten: _attributes("start_dim", "end_dim"),
    nn.Unflatten: _attributes("dim", "unflattened_size"),
    **dict.fromkeys((nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d), _attributes("p")),
    nn.ReLU: _attributes(),
    nn.Identity: _attributes(),
}


def _modules(name: str) -> dict[type[nn.Module], Callable[[Any], dict[str, Any]]]:
    """With the solvers' modules too if ``name`` is none of the others. They take seconds to import."""
    if any(kind.__name__ == name for kind in _MODULES):
        return _MODULES
    from convexsnn.solve import LearnedQP, SparseCoder

    return {
        **_MODULES,
        LearnedQP: _attributes("features", "equalities", "curvature"),
        SparseCoder: _attributes("features", "num_atoms", "l1"),
    }


def _plain(name: str, value: Any) -> Any:
    if name == "backend":
        return "auto"  # the back end belongs to the machine, not the model
    if name == "cell":
        return _cell(value)
    if name == "surrogate":
        code = surrogate_codes.encode(value)
        if code is None:
            raise ValueError("save cannot store a custom surrogate: set a built-in one, or save the state_dict")
        return [type(value).__name__, code.parameter]
    if isinstance(value, torch.Tensor):
        value = value.tolist()
    if isinstance(value, (tuple, list, np.ndarray)) and np.ndim(value):
        return tuple(_plain(name, entry) for entry in value)
    return value.item() if hasattr(value, "item") else value  # weights_only refuses NumPy's scalars


def describe(module: nn.Module) -> dict[str, Any]:
    if type(module) in _CONTAINERS.values():
        children = {name: describe(child) for name, child in named_layers(module)}
        return {"type": type(module).__name__, "children": children}
    if type(module) is LIFNetwork:
        return {"type": "LIFNetwork", "skip": module.skip, "layers": [describe(layer) for layer in module.layers]}
    if type(module) is Graph:
        nodes = {name: describe(node) for name, node in module.nodes.items()}
        return {"type": "Graph", "nodes": nodes, **_attributes("edges", "late", "shapes")(module)}
    if type(module) in _WRAPPERS.values():
        return {"type": type(module).__name__, "layer": describe(cast(nn.Module, module.layer))}
    if type(module) is Controller:
        return {"type": "Controller", "network": describe(module.network), "controls": module.out_features}
    if type(module) is SystemModel:
        return {"type": "SystemModel", "parts": [describe(part) for part in module.children()]}
    if type(module) is Oversampled:
        return {"type": "Oversampled", "layer": describe(module.layer), "steps": module.steps}
    if type(module) is Shortcut:
        return {"type": "Shortcut", "body": describe(module.body), "linear": describe(module.linear)}
    if type(module) not in (modules := _modules(type(module).__name__)):
        known = ", ".join(kind.__name__ for kind in modules)
        raise ValueError(
            f"save cannot store a {type(module).__name__}, only Sequential, Stack, LIFNetwork, InTime, Controller, "
            f"{known}: save its state_dict"
        )
    if getattr(module, "return_indices", False):
        raise ValueError(f"save cannot store a {type(module).__name__} with return_indices: save the state_dict")
    _refuse_derived(module)
    arguments = modules[type(module)](module)
    return {"type": type(module).__name__, "arguments": {name: _plain(name, v) for name, v in arguments.items()}}


def build(spec: dict[str, Any]) -> nn.Module:
    if spec["type"] in _CONTAINERS:
        model = _CONTAINERS[spec["type"]]()
        for name, child in spec["children"].items():
            model.add_module(name, build(child))
        return model
    if spec["type"] == "LIFNetwork":
        network = LIFNetwork([1, 1], spec["skip"])
        network.layers = nn.ModuleList(map(build, spec["layers"]))
        return network
    if spec["type"] == "Graph":
        nodes = {name: build(node) for name, node in spec["nodes"].items()}
        return Graph(nodes, spec["edges"], spec["late"], spec["shapes"])
    if spec["type"] in _WRAPPERS:
        return _WRAPPERS[spec["type"]](build(spec["layer"]))
    if spec["type"] == "Controller":
        estimator = cast(DynamicSNN, build(spec["network"]))
        return Controller(estimator, *np.zeros((2, spec["controls"], estimator.out_features)))
    if spec["type"] == "SystemModel":
        return SystemModel(*(cast(Any, build(part)) for part in spec["parts"]))
    if spec["type"] == "Oversampled":
        return Oversampled(build(spec["layer"]), spec["steps"])
    if spec["type"] == "Shortcut":
        return Shortcut(build(spec["body"]), cast(nn.Linear, build(spec["linear"])))
    arguments = dict(spec["arguments"])
    if "surrogate" in arguments:
        arguments["surrogate"] = _built_surrogate(*arguments["surrogate"])
    if spec["type"] == "DynamicSNN":
        arguments |= _blank_system(*arguments.pop("sizes"))
    if "cell" in arguments:
        arguments["cell"] = _built_cell(arguments["cell"])
    return {kind.__name__: kind for kind in _modules(spec["type"])}[spec["type"]](**arguments)
