"""``model.pt``: a description of the modules in plain data, and their state dict."""

import torch
from torch import nn

from convexsnn import _files, _versioned
from convexsnn._descriptions import build, describe

FORMAT_VERSION = 1


def unstorable(model: nn.Module) -> str | None:
    """Why ``save`` would refuse ``model``, or None."""
    try:
        describe(model)
    except ValueError as error:
        return str(error)
    return None


def save(model: nn.Module, path: _files.PathLike, metadata: dict[str, str | list[str]] | None = None) -> None:
    """Write ``model`` atomically, for ``load``.

    Args:
        model: this library's layers, and torch's linear, convolution, pooling, batch norm, dropout, Flatten,
            Unflatten, ReLU and Identity modules, in any Sequential or Stack. A ``Population`` must hold one of
            ``convexsnn.cells``.
        metadata: strings, or lists of them, which come back as ``model.metadata``.
    """
    metadata = dict(getattr(model, "metadata", {}) if metadata is None else metadata)
    for key, value in metadata.items():
        if not all(type(text) is str for text in (key, *(value if isinstance(value, list) else [value]))):
            raise ValueError(f"metadata[{key!r}] must be a string or a list of strings")
    state = {name: value.cpu() for name, value in model.state_dict().items()}
    content = {"modules": describe(model), "state_dict": state, "metadata": metadata}
    _versioned.write(path, "model", FORMAT_VERSION, content)


def load(path: _files.PathLike) -> nn.Module:
    """Read a ``model.pt`` onto the CPU, in evaluation mode. No code in the file is ever run."""
    content = _versioned.read(path, "model", FORMAT_VERSION)
    try:
        with torch.device("meta"):  # allocates nothing, and leaves torch's generator alone
            model = build(content["modules"])
        model.load_state_dict(content["state_dict"], assign=True)
        model.metadata = dict(content["metadata"])  # type: ignore[assignment]
    except (KeyError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: its model cannot be rebuilt ({error!r})") from None
    return model.eval()
