"""``model.pt``: a description of the modules in plain data, and their state dict."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import nn

from convexsnn import _files, _versioned, _weights
from convexsnn.kernels import surrogate_codes
from convexsnn.layers import LIF, ConvexSNN, DaleSNN, LIFNetwork
from convexsnn.layers.scaling import Affine, Shortcut

FORMAT_VERSION = 1


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda module: {name: getattr(module, name) for name in names}


def _convex(layer: ConvexSNN) -> dict[str, Any]:
    arguments = _attributes("in_features", "out_features", "num_neurons", *layer.OPTIONS)(layer)
    return {**arguments, "bias": isinstance(layer.bias, nn.Parameter)}


def _lif(layer: LIF) -> dict[str, Any]:
    names = ("in_features", "num_neurons", "reset", "recurrent", "detach_reset", "delays", "surrogate", "backend")
    return {
        **_attributes(*names)(layer),
        "decay": 0.0 if layer.phase is None else 0j,  # only its kind; the state dict has the values
        "learn_decay": isinstance(layer.raw_decay, nn.Parameter),
        "learn_threshold": isinstance(layer.threshold, nn.Parameter),
        "bias": layer.bias is not None,
    }


# The only classes that a file can name, each with the way to read its constructor's arguments.
_MODULES: dict[type[nn.Module], Callable[[Any], dict[str, Any]]] = {
    ConvexSNN: _convex,
    DaleSNN: _attributes("in_features", "out_features", "num_excitatory", "num_inhibitory", *DaleSNN.OPTIONS),
    LIF: _lif,
    Affine: _attributes("features"),
    nn.Linear: lambda m: {"in_features": m.in_features, "out_features": m.out_features, "bias": m.bias is not None},
    nn.Flatten: _attributes("start_dim", "end_dim"),
    nn.Unflatten: _attributes("dim", "unflattened_size"),
    nn.Dropout: _attributes("p"),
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
    if name == "surrogate":
        code = surrogate_codes.encode(value)
        if code is None:
            raise ValueError("save cannot store a custom surrogate: set a built-in one, or save the state_dict")
        return [type(value).__name__, code.parameter]
    return value.item() if hasattr(value, "item") else value  # weights_only refuses NumPy's scalars


def _describe(module: nn.Module) -> dict[str, Any]:
    if type(module) is nn.Sequential:
        named = module.named_modules(remove_duplicate=False)  # named_children would skip a module used twice
        children = {name: _describe(child) for name, child in named if name and "." not in name}
        return {"type": "Sequential", "children": children}
    if type(module) is LIFNetwork:
        return {"type": "LIFNetwork", "skip": module.skip, "layers": [_describe(layer) for layer in module.layers]}
    if type(module) is Shortcut:
        return {"type": "Shortcut", "body": _describe(module.body), "linear": _describe(module.linear)}
    if type(module) not in (modules := _modules(type(module).__name__)):
        known = ", ".join(kind.__name__ for kind in modules)
        raise ValueError(
            f"save cannot store a {type(module).__name__}, only Sequential, LIFNetwork, {known}: save its state_dict"
        )
    if derived := _weights.hooked(module):
        raise ValueError(
            f"save cannot store how {derived[0]} is derived: make it permanent with torch.nn.utils.prune.remove "
            "or the like, or save the state_dict"
        )
    arguments = modules[type(module)](module)
    return {"type": type(module).__name__, "arguments": {name: _plain(name, v) for name, v in arguments.items()}}


def _build(spec: dict[str, Any]) -> nn.Module:
    if spec["type"] == "Sequential":
        model = nn.Sequential()
        for name, child in spec["children"].items():
            model.add_module(name, _build(child))
        return model
    if spec["type"] == "LIFNetwork":
        network = LIFNetwork([1, 1], spec["skip"])
        network.layers = nn.ModuleList(map(_build, spec["layers"]))
        return network
    if spec["type"] == "Shortcut":
        return Shortcut(_build(spec["body"]), cast(nn.Linear, _build(spec["linear"])))
    arguments = dict(spec["arguments"])
    if "surrogate" in arguments:
        name, parameter = arguments["surrogate"]
        arguments["surrogate"] = {kind.__name__: kind for kind in surrogate_codes.BUILT_IN}[name](parameter)
    return {kind.__name__: kind for kind in _modules(spec["type"])}[spec["type"]](**arguments)


def unstorable(model: nn.Module) -> str | None:
    """Why ``save`` would refuse ``model``, or None."""
    try:
        _describe(model)
    except ValueError as error:
        return str(error)
    return None


def save(model: nn.Module, path: _files.PathLike, metadata: dict[str, str | list[str]] | None = None) -> None:
    """Write ``model`` atomically, for ``load``.

    Args:
        model: this library's layers and torch's Linear, Flatten, Unflatten, Dropout, ReLU and Identity, in any
            Sequential.
        metadata: strings, or lists of them, which come back as ``model.metadata``.
    """
    metadata = dict(getattr(model, "metadata", {}) if metadata is None else metadata)
    for key, value in metadata.items():
        if not all(type(text) is str for text in (key, *(value if isinstance(value, list) else [value]))):
            raise ValueError(f"metadata[{key!r}] must be a string or a list of strings")
    state = {name: value.cpu() for name, value in model.state_dict().items()}
    content = {"modules": _describe(model), "state_dict": state, "metadata": metadata}
    _versioned.write(path, "model", FORMAT_VERSION, content)


def load(path: _files.PathLike) -> nn.Module:
    """Read a ``model.pt`` onto the CPU, in evaluation mode. No code in the file is ever run."""
    content = _versioned.read(path, "model", FORMAT_VERSION)
    try:
        with torch.device("meta"):  # allocates nothing, and leaves torch's generator alone
            model = _build(content["modules"])
        model.load_state_dict(content["state_dict"], assign=True)
        model.metadata = dict(content["metadata"])  # type: ignore[assignment]
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its model cannot be rebuilt ({error!r})") from None
    return model.eval()
