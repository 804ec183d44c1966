"""Time stepping as a torch op, differentiated by surrogate."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from convexsnn import _checks, surrogates
from convexsnn.errors import RunawayError
from convexsnn.kernels import backends, diagnosis
from convexsnn.kernels.buffers import empty_trace
from convexsnn.kernels.reference import convex as reference
from convexsnn.kernels.types import Cotangent, Dynamics, Input, Network, Record, State, Trace

# The backward pass reruns a few items at a time, so that its tape has about this many elements.
_TAPE = {"cpu": 2**22, "cuda": 2**27}


def _unpack(tensors: Sequence[Tensor], key: Tensor) -> tuple[Input, Network, State]:
    return Input(*tensors[:3]), Network(*tensors[3:7]), State(tensors[7], tensors[8], tensors[9], key)


def _outputs(trace: Trace) -> list[Tensor]:
    """The differentiable outputs in the order of ``Cotangent``, then the events."""
    return [*trace[:5], *trace.state[:3], trace.events]


def run(inp: Input, net: Network, state: State, dyn: Dynamics, start: int, record: Record, backend: str) -> Trace:
    """Checked time stepping, without gradients."""
    diagnosis.check_input(inp, net, state)
    trace: Trace = backends.load(backend, inp.drive.device, "convex").steps(inp, net, state, dyn, start, record)
    diagnosis.check_trace(trace, inp, net, dyn)
    return trace


@torch.library.custom_op("convexsnn::steps", mutates_args=())
def _steps(
    tensors: list[Tensor], key: Tensor, dynamics: list[float], start: int, record: list[bool],
    kind: int, parameter: float, backend: str,
) -> list[Tensor]:  # fmt: skip
    trace = run(*_unpack(tensors, key), Dynamics(*dynamics), start, Record(*record), backend)
    return [value.contiguous() for value in _outputs(trace)]


@_steps.register_fake
def _(tensors: list[Tensor], key: Tensor, dynamics: Any, start: int, record: list[bool], *_: Any) -> list[Tensor]:
    inp, _net, state = _unpack(tensors, key)
    trace = empty_trace(inp, state, Record(*record))
    if Record(*record).events:
        trace = trace._replace(events=key.new_empty(torch.library.get_ctx().new_dynamic_size(), 3))
    return _outputs(trace)


def _fused_backward(
    inp: Input, net: Network, state: State, dyn: Dynamics, start: int, surrogate: tuple[int, float],
    grad: Cotangent, backend: str,
) -> list[Tensor]:  # fmt: skip
    kernels = backends.load(backend, inp.drive.device, "convex")
    steps, batch, features = inp.x.shape
    result = [value.new_zeros(value.shape) for value in (*inp, *net, *state[:3])]
    d_inp, d_net, d_state = _unpack(result, state.noise_key)
    threads = torch.get_num_threads()
    tape_size = _TAPE.get(inp.drive.device.type, _TAPE["cpu"])
    size = threads * max(1, tape_size // max(threads * steps * len(net.threshold), 1))
    for first in range(0, batch, size):
        part = slice(first, first + size)
        piece, begin = Input(inp.drive[part], inp.x[:, part], inp.weight), State(*(value[part] for value in state))
        tape = kernels.steps(piece, net, begin, dyn, start, Record(spikes=True, margin=True))
        seeds = Cotangent(*(g[:, part] if index in (2, 3, 4) else g[part] for index, g in enumerate(grad)))
        d = kernels.adjoint(tape.margin, tape.spikes, begin.pending, net, dyn, start, surrogate, seeds, features > 0)
        d_inp.drive[part] = d.drive
        if features:
            d_inp.x[:, part] = tape.margin @ inp.weight
            d_inp.weight.add_(tape.margin.flatten(0, 1).T @ piece.x.flatten(0, 1))
        own, pull = d.own.sum(0), d.pull.sum(0)
        d_net.encoder.add_((d.encoder.sum(0) + own * net.decoder + pull * net.bias[:, None]).T)
        d_net.decoder.add_(d.decoder.sum(0) + own * net.encoder.T)
        d_net.threshold.add_(d.threshold.sum(0))
        d_net.bias.add_(d.bias.sum(0) + pull @ net.encoder)
        d_state.readout[part], d_state.inhibition[part], d_state.pending[part] = d.readout, d.inhibition, d.pending
    return result


def check_gradient(incoming: Sequence[Tensor], outgoing: Sequence[Tensor]) -> None:
    total: Any = sum(value.sum() for value in outgoing)
    if not total.isfinite() and all(map(_checks.all_finite, incoming)):
        raise RunawayError(
            "The surrogate gradient overflowed. Shorten the run or lower the surrogate's slope; "
            "in a ConvexSNN, surrogates.Competitive() stays stable."
        )


@torch.library.custom_op("convexsnn::steps_backward", mutates_args=())
def _steps_backward(
    grads: list[Tensor], tensors: list[Tensor], key: Tensor, dynamics: list[float], start: int, record: list[bool],
    kind: int, parameter: float, backend: str,
) -> list[Tensor]:  # fmt: skip
    dyn = Dynamics(*dynamics)
    if backends.resolve(backend, key.device) == "reference":
        surrogate = surrogates._BUILT_IN[kind](parameter)

        def forward(*values: Tensor) -> list[Tensor]:
            return _outputs(reference.steps(*_unpack(values, key), dyn, start, Record(*record), surrogate))[:-1]

        pulled = torch.func.vjp(forward, *tensors)[1](list(grads))
        result = [value.clone(memory_format=torch.contiguous_format) for value in pulled]
    else:
        result = _fused_backward(*_unpack(tensors, key), dyn, start, (kind, parameter), Cotangent(*grads), backend)
    check_gradient(grads, result)
    return result


@_steps_backward.register_fake
def _(grads: list[Tensor], tensors: list[Tensor], *_: Any) -> list[Tensor]:
    return [value.new_empty(value.shape) for value in tensors]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[0], inputs[1])
    ctx.settings = inputs[2:]


def _backward(ctx: Any, grads: list[Tensor]) -> tuple[Any, ...]:
    *tensors, key = ctx.saved_tensors
    return _steps_backward(grads[:-1], tensors, key, *ctx.settings), *[None] * 7


_steps.register_autograd(_backward, setup_context=_save)


def steps(
    inp: Input, net: Network, state: State, dyn: Dynamics, start: int, record: Record,
    surrogate: surrogates.SpikeFunction, backend: str,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, State]:  # fmt: skip
    """Differentiable time stepping: mean, counts, readout, spikes, voltage, events and the last state."""
    tensors = [*inp, *net, *state[:3]]
    code = backends.fused_surrogate(backend, surrogate)
    if code is None:
        diagnosis.check_input(inp, net, state)
        learning = torch.is_grad_enabled() and any(value.requires_grad for value in tensors)
        trace = reference.steps(inp, net, state, dyn, start, record, surrogate if learning else None)
        diagnosis.check_trace(trace, inp, net, dyn)
        out = _outputs(trace)
    else:
        out = _steps(tensors, state.noise_key, list(dyn), start, list(record), *code, backend)
    last = State(out[5], out[6], out[7], state.noise_key + inp.x.shape[0])
    return out[0], out[1], out[2], out[3], out[4], out[8], last
