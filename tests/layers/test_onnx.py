"""One step of a network, exported to ONNX and run in a loop by onnxruntime."""

import onnxruntime
import pytest
import torch
from torch import nn

import convexsnn as cs

NETWORKS = {
    "built in": lambda: cs.Stack(
        nn.Conv1d(2, 3, 2),
        cs.Neurons((3, 1), synapse=0.5, threshold=0.3, surrogate=cs.surrogates.Exponential()),
        nn.Flatten(),
        cs.LIF(9, 12, recurrent=True, adaptation=True, delays=2, reset="soft", threshold=0.2, bias=True),
        cs.Readout(12, 7),
        cs.LIF(7, 8, threshold=0.1),
    ),
    "cells": lambda: cs.Stack(
        nn.Flatten(),
        cs.LearnedDelay(8, 3),
        cs.Population(cs.cells.Izhikevich(), 8, 10, recurrent=True),
        cs.Population(cs.cells.AdEx(a=0.0, b=0.0, E_L=-52.0), 10, 6),
    ),
}


def tensors_in(state):
    if isinstance(state, (tuple, dict)):
        return [value for part in (state.values() if isinstance(state, dict) else state) for value in tensors_in(part)]
    return [] if state is None else [state]


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_step_gives_the_same_spikes(kind, tmp_path):
    net, x = NETWORKS[kind]().eval(), torch.randn(120, 4, 2, 4) + 0.5
    with torch.no_grad():
        wanted, rest = net(x)[0], net(x[:0])[1]
    torch.onnx.export(net, (x[:1], rest), tmp_path / "step.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "step.onnx")
    names, state, found = [given.name for given in session.get_inputs()], [v.numpy() for v in tensors_in(rest)], []
    for step in x.split(1):
        spikes, *state = session.run(None, dict(zip(names, [step.numpy(), *state], strict=True)))
        found.append(torch.from_numpy(spikes))
    assert torch.equal(torch.cat(found), wanted) and wanted.sum() > 10
