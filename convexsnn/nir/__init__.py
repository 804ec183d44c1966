"""NIR, the Neuromorphic Intermediate Representation. It needs the extra: ``pip install "convexsnn[nir]"``."""

import importlib.util
import io
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from convexsnn import _checks, _files

__all__ = ["load", "save"]


def _require_package() -> None:
    if importlib.util.find_spec("nir") is None:
        raise ImportError("cs.nir needs the package nir, which the extra convexsnn[nir] has: pip install nir")


def load(path_or_graph: Any, dt: float, *, reset: str = "hard", dtype: torch.dtype | None = None) -> nn.Module:
    """A trainable network, called as ``output, state = net(x, state=None)`` on x ``(time, batch, *)``.

    It is a ``Stack``, unless the graph has branches or cycles through several layers.

    Args:
        path_or_graph: a ``.nir`` file, or a ``nir.NIRGraph``, which is left as it is.
        dt: the step of the forward Euler method, in the unit of the graph's time constants.
        reset: "hard", as NIR defines it; or "subtract" or "soft", as for ``LIF``. A graph does not tell which its
            network was trained with, and snnTorch's default is "subtract".
        dtype: of the network, by default torch's.
    """
    _require_package()
    from convexsnn.nir import _loading

    _checks.number("dt", dt, positive=True)
    _checks.choice("reset", reset, ("hard", "subtract", "soft"))
    _checks.floating(dtype)
    graph = _loading.read(path_or_graph) if isinstance(path_or_graph, (str, os.PathLike)) else path_or_graph
    with torch.random.fork_rng(devices=[]):  # the first weights of its layers are drawn, and then replaced
        return _loading.network(graph, float(dt), reset, dtype or torch.get_default_dtype())


def save(net: nn.Module, path: _files.PathLike, dt: float, *, input_shape: Sequence[int] | None = None) -> None:
    """Write ``net`` atomically, as it computes in evaluation mode.

    Args:
        dt: the time that one step stands for. snnTorch assumes 1e-4.
        input_shape: of one item at one step, such as ``(channels, height, width)``, where the first layer leaves it
            open. Without it, the smallest square that fits the network is taken, with a warning.
    """
    _require_package()
    import nir

    from convexsnn.nir import _saving

    _checks.number("dt", dt, positive=True)
    content = io.BytesIO()
    nir.write(content, _saving.graph(net, float(dt), input_shape))
    with _files.atomic(path) as file:
        file.write(content.getbuffer())
