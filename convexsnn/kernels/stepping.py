"""Time stepping as a torch op, differentiated by surrogate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from convexsnn import _checks, surrogates
from convexsnn.errors import RunawayError
from convexsnn.kernels import backends, diagnosis, transforms
from convexsnn.kernels.buffers import empty_trace
from convexsnn.kernels.reference import convex as reference
from convexsnn.kernels.types import Cotangent, Dynamics, Input, Network, Record, State, Trace

# The backward pass reruns a few items at a time, so that its tape has about this many elements.
_TAPE = {"cpu": 2**22, "cuda": 2**27}
_ONLY_FIRST_GRADIENTS = (
    "The fused time steps give first derivatives in reverse mode, as backward, torch.func.grad and jacrev take them. "
    "For forward mode or second derivatives, call the layer with gradient='implicit', or use backend='reference' "
    "without torch.compile."
)


class _Tensors(NamedTuple):
    """The differentiable arguments of the op."""

    drive: Tensor
    x: Tensor
    weight: Tensor
    encoder: Tensor
    decoder: Tensor
    threshold: Tensor
    bias: Tensor
    readout: Tensor
    inhibition: Tensor
    pending: Tensor

    def grouped(self, key: Tensor) -> tuple[Input, Network, State]:
        return (
            Input(self.drive, self.x, self.weight),
            Network(self.encoder, self.decoder, self.threshold, self.bias),
            State(self.readout, self.inhibition, self.pending, key),
        )


class _Settings(NamedTuple):
    dynamics: list[float]
    start: int
    record: list[bool]
    kind: int  # of the surrogate, with its parameter
    parameter: float
    backend: str


class Outputs(NamedTuple):
    """Those of ``Cotangent``, which are differentiable, and two that are not."""

    mean: Tensor
    counts: Tensor
    readout: Tensor
    spikes: Tensor
    voltage: Tensor
    last_readout: Tensor
    last_inhibition: Tensor
    last_pending: Tensor
    events: Tensor
    margin: Tensor

    @staticmethod
    def of(trace: Trace) -> "Outputs":
        y, z, pending, _ = trace.state
        recorded = (trace.readout, trace.spikes, trace.voltage)
        return Outputs(trace.mean, trace.counts, *recorded, y, z, pending, trace.events, trace.margin)

    def differentiable(self) -> Cotangent:
        return Cotangent(*(getattr(self, name) for name in Cotangent._fields))


def _named(inputs: Sequence[Any]) -> tuple[_Tensors, Tensor, _Settings]:
    """The op's flat arguments as its tensors, the noise key and the rest."""
    count = len(_Tensors._fields)
    return _Tensors(*inputs[:count]), inputs[count], _Settings(*inputs[count + 1 :])


def _tensor_schema(names: Sequence[str], prefix: str = "") -> str:
    return ", ".join(f"Tensor {prefix}{name}" for name in names)


_ARGUMENTS = (
    f"{_tensor_schema(_Tensors._fields)}, Tensor key, "
    "float[] dynamics, SymInt start, bool[] record, int kind, float parameter, str backend"
)
_SCHEMA = f"({_ARGUMENTS}) -> ({_tensor_schema(Outputs._fields)})"
_BACKWARD_SCHEMA = (
    f"({_tensor_schema(Cotangent._fields, 'grad_')}, {_ARGUMENTS}) -> ({_tensor_schema(_Tensors._fields)})"
)


def run(inp: Input, net: Network, state: State, dyn: Dynamics, start: int, record: Record, backend: str) -> Trace:
    """Checked time stepping, without gradients."""
    diagnosis.check_input(inp, net, state)
    trace: Trace = backends.load(backend, inp.drive.device, "convex").steps(inp, net, state, dyn, start, record)
    diagnosis.check_trace(trace, inp, net, dyn)
    return trace


@torch.library.custom_op("convexsnn::steps", mutates_args=(), schema=_SCHEMA)
def _forward_op(*inputs: Any) -> tuple[Tensor, ...]:
    tensors, key, settings = _named(inputs)
    dyn, record = Dynamics(*settings.dynamics), Record(*settings.record)
    trace = run(*tensors.grouped(key), dyn, settings.start, record, settings.backend)
    return tuple(value.contiguous() for value in Outputs.of(trace))


@_forward_op.register_fake
def _(*inputs: Any) -> tuple[Tensor, ...]:
    tensors, key, settings = _named(inputs)
    (inp, _, state), record = tensors.grouped(key), Record(*settings.record)
    trace = empty_trace(inp, state, record)
    if record.events:
        trace = trace._replace(events=key.new_empty(torch.library.get_ctx().new_dynamic_size(), 3))
    return tuple(Outputs.of(trace))


def _fused_backward(
    inp: Input, net: Network, state: State, dyn: Dynamics, start: int, surrogate: tuple[int, float],
    grad: Cotangent, backend: str,
) -> _Tensors:  # fmt: skip
    kernels = backends.load(backend, inp.drive.device, "convex")
    steps, batch, features = inp.x.shape
    result = _Tensors(*(value.new_zeros(value.shape) for value in (*inp, *net, *state[:3])))
    d_inp, d_net, d_state = result.grouped(state.noise_key)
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


def _reference_backward(grad: Cotangent, tensors: _Tensors, key: Tensor, settings: _Settings) -> _Tensors:
    dyn, record = Dynamics(*settings.dynamics), Record(*settings.record)
    surrogate = surrogates._BUILT_IN[settings.kind](settings.parameter)

    def forward(given: _Tensors) -> Cotangent:
        return Outputs.of(reference.steps(*given.grouped(key), dyn, settings.start, record, surrogate)).differentiable()

    (pulled,) = torch.func.vjp(forward, tensors)[1](grad)
    return _Tensors(*(value.clone(memory_format=torch.contiguous_format) for value in pulled))


@torch.library.custom_op("convexsnn::steps_backward", mutates_args=(), schema=_BACKWARD_SCHEMA)
def _backward_op(*inputs: Any) -> tuple[Tensor, ...]:
    count = len(Cotangent._fields)
    grad, (tensors, key, settings) = Cotangent(*inputs[:count]), _named(inputs[count:])
    if backends.resolve(settings.backend, key.device) == "reference":
        result = _reference_backward(grad, tensors, key, settings)
    else:
        dyn, surrogate = Dynamics(*settings.dynamics), (settings.kind, settings.parameter)
        result = _fused_backward(*tensors.grouped(key), dyn, settings.start, surrogate, grad, settings.backend)
    check_gradient(grad, result)
    return tuple(result)


@_backward_op.register_fake
def _(*inputs: Any) -> tuple[Tensor, ...]:
    tensors, _, _ = _named(inputs[len(Cotangent._fields) :])
    return tuple(value.new_empty(value.shape) for value in tensors)


_pull_back = transforms.differentiable(_backward_op, _ONLY_FIRST_GRADIENTS)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    tensors, key, ctx.settings = _named(inputs)
    ctx.save_for_backward(*tensors, key)


def _backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
    pulled = _pull_back(*Outputs(*grads).differentiable(), *ctx.saved_tensors, *ctx.settings)
    return *pulled, None, *[None] * len(ctx.settings)


_forward = transforms.differentiable(_forward_op, _ONLY_FIRST_GRADIENTS, _save, _backward)


def _through_reference(
    tensors: _Tensors, key: Tensor, dyn: Dynamics, start: int, record: Record, surrogate: surrogates.SpikeFunction
) -> Outputs:
    """The op finds the spikes, since that depends on the data. Then they are replayed, for autograd to follow."""
    replay = transforms.differentiating()
    kept = record._replace(spikes=True, margin=True) if replay else record
    settings = _Settings(list(dyn), start, list(kept), kind=0, parameter=0.0, backend="reference")
    found = Outputs(*_forward_op(*(value.detach() for value in tensors), key, *settings))
    if not replay:
        return found
    tape = reference.Tape(found.spikes, found.margin)
    trace = reference.steps(*tensors.grouped(key), dyn, start, record._replace(events=False), surrogate, tape)
    return Outputs.of(trace)._replace(events=found.events)


def steps(
    inp: Input,
    net: Network,
    state: State,
    dyn: Dynamics,
    start: int,
    record: Record,
    surrogate: surrogates.SpikeFunction,
    backend: str,
) -> Outputs:
    """Differentiable time stepping."""
    tensors = _Tensors(*inp, *net, state.readout, state.inhibition, state.pending)
    code = backends.fused_surrogate(backend, surrogate)
    if code is not None:
        return Outputs(*_forward(*tensors, state.noise_key, list(dyn), start, list(record), *code, backend))
    # A compiler would unroll every step of the replay.
    replayed = torch.compiler.disable(_through_reference) if torch.compiler.is_compiling() else _through_reference
    return replayed(tensors, state.noise_key, dyn, start, record, surrogate)
