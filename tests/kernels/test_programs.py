"""A step's program: what it keeps, and what an exported file can and cannot make it do."""

import json

import pytest
import torch
from helpers import FAST, assert_all_close, device_of

import convexsnn as cs
from convexsnn.kernels.cells.plan import plan_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes


def call_of(layer, x):
    """The arguments that it gives the op."""
    calls = []

    class Note(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.ops.convexsnn.population.default:
                calls.append(list(args))
            return function(*args, **kwargs or {})

    with Note(), torch.no_grad():
        layer(x)
    names = [argument.name for argument in torch.ops.convexsnn.population.default._schema.arguments]
    return dict(zip(names, *calls, strict=True))


@pytest.mark.parametrize(
    ("layer", "taped"),
    [(cs.LIF(3, 4, recurrent=True), 1), (cs.LIF(3, 4, synapse=0.5), 1), (cs.LIF(3, 4, adaptation=True), 2)],
)
def test_the_tape_holds_neither_spikes_nor_what_no_gradient_reads(layer, taped):
    plan = plan_of(call_of(layer, torch.zeros(1, 1, 3))["program"], layer.recurrent)
    assert plan.taped == taped and plan.routines.binary
    assert {op for op, _ in plan.routines.advance.instructions} <= {"add", "sub", "mul", "gt"}


@pytest.mark.parametrize("surrogate", [cs.surrogates.Competitive(), cs.surrogates.Sigmoid()], ids=str)
def test_the_routines_in_torch_give_what_the_plain_loop_gives(surrogate):
    torch.compiler.reset()
    layer = cs.LIF(
        3, 6, recurrent=True, synapse=0.5, learn_decay=True, surrogate=surrogate, backend="reference"
    ).double()
    x, found = torch.randn(8, 2, 3, dtype=torch.float64), []
    for simulate in (layer.simulate, torch.compile(layer.simulate, fullgraph=True, backend="aot_eager")):
        run = simulate(x, layer(x)[1])
        found.append([run.voltage, *torch.autograd.grad((run.spikes * run.voltage).sum(), list(layer.parameters()))])
    assert_all_close(*found)


def damaged(program):
    yield from ("", "[]", "[" * 10**5, json.dumps(program[:-1]))
    names, nodes, *results = program
    for node in (["__import__('os')", [], 0], ["add", [0], 0], ["add", [0, len(nodes)], 0], ["neg", [-1], 0]):
        yield json.dumps([names, [*nodes[:-1], node], *results])
    for node in (["state", [], 9], ["constant", [], "0"], ["number", [], "1; import os"], [["add"], [0, 0], 0]):
        yield json.dumps([names, [*nodes[:-1], node], *results])
    for place, wrong in enumerate([[len(nodes)] * 2, None, [0], [], [7]]):
        yield json.dumps([names, nodes, *results[:place], wrong, *results[place + 1 :]])
    yield json.dumps([names, nodes, results[2], *results[1:]])  # the new state would read the gradient's seeds


def test_a_damaged_program_is_refused():
    arguments = call_of(cs.LIF(3, 4), torch.zeros(2, 1, 3))
    for text in damaged(json.loads(arguments["program"])):
        with pytest.raises(ValueError, match="is damaged"):
            torch.ops.convexsnn.population(**arguments | {"program": text})


@pytest.mark.parametrize("backend", FAST)
def test_no_name_reaches_the_generated_code(backend):
    device = device_of(backend)
    arguments = call_of(cs.LIF(3, 4).to(device), torch.randn(2, 1, 3, device=device)) | {"backend": backend}
    renamed = arguments["program"].replace("voltage", "):\\nraise SystemExit").replace("threshold", "{0}")
    outputs = (
        torch.ops.convexsnn.population(**arguments | {"program": text}) for text in (renamed, arguments["program"])
    )
    assert_all_close(*outputs, 0)


def test_the_op_checks_each_tensor():
    arguments = call_of(cs.LIF(3, 4, recurrent=True), torch.zeros(2, 1, 3))
    for name, wrong in [
        ("x", torch.zeros(0, 1, 3)),
        ("x", torch.zeros(2, 1, 3).half()),
        ("constants", torch.zeros(1, 4)),
        ("constants", torch.zeros(2, 4).double()),
        ("state", torch.zeros(2, 2, 4)),
        ("recurrent_weight", torch.zeros(4, 5)),
    ]:
        with pytest.raises(ValueError, match=f"^{name} "):
            torch.ops.convexsnn.population(**arguments | {name: wrong})
