"""A DynamicSNN with affine pieces."""

import copy

import numpy as np
import pytest
import torch
from helpers import FAST, assert_all_close, device_of, relative

import convexsnn as cs
from convexsnn.layers.system_model import History

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes


def network(pieces=5, **options):
    A = torch.tensor([[-1.0, -4.0, 0.0], [4.0, -1.0, 0.5], [0.0, 1.0, -2.0]], dtype=torch.float64)
    net = cs.DynamicSNN(A, torch.randn(3, 2), 12, num_pieces=pieces, dt=0.01, **options)
    net.pieces.place(0.5 + torch.randn(50, 3) * torch.tensor([1.0, 0.5, 2.0]), 1 + 2 * torch.randn(50, 2))
    for weight in net.pieces.parameters():
        torch.nn.init.normal_(weight, std=0.5)
    return net


def by_the_formula(pieces, z, u):
    v, one = (u - pieces.input_mean) / pieces.input_scale, torch.ones(1)
    offsets = (z - pieces.centres) / pieces.width
    shares = (1 + offsets.square().sum(1) / 16) ** -8
    own = torch.stack([w @ torch.cat([one, d, v]) for w, d in zip(pieces.weight, offsets, strict=True)])
    return (
        pieces.shared @ torch.cat([one, (z - pieces.state_mean) / pieces.state_scale, v]) + shares @ own / shares.sum()
    )


def without_spikes(net, u, z):
    whole = torch.linalg.matrix_exp(net.dt * torch.nn.functional.pad(torch.cat([net.A, net.B], 1), (0, 0, 0, 2)))[:3]
    path = [z := whole @ torch.cat([z, row]) + net.dt * by_the_formula(net.pieces, z, row) for row in u]
    return torch.stack(path)


@pytest.mark.parametrize("options", [{}, {"delay": 0.01, "jump": 0.02}])
def test_the_readout_and_its_gradients_are_those_of_the_equations(options, monkeypatch):
    monkeypatch.setattr("convexsnn.ops.pieces._AT_ONCE", 1000)
    net, close = network(**{"jump": 1e-4, **options}), 0.05 if options else 1e-3
    u, first = (torch.randn(shape, dtype=torch.float64).mul(0.3).requires_grad_() for shape in ((75, 2, 2), (2, 3)))
    if options:
        net = cs.DynamicSNN(net.A, net.B, 300, num_pieces=5, dt=0.01, **options).requires_grad_()
        net.pieces.load_state_dict(network().pieces.state_dict())
    got = net(u, net.state_at(first))[0]
    wanted = torch.stack([without_spikes(net, u[:, item], first[item]) for item in range(2)], dim=1)
    assert relative(got, wanted) < close
    seeds, leaves = 1 + torch.randn_like(got), [u, first, *net.parameters()]
    for ours, theirs in zip(*(torch.autograd.grad(y, leaves, seeds) for y in (got, wanted)), strict=True):
        assert relative(ours, theirs) < close
    assert relative(net.pieces(first[0], u[0, 0]), by_the_formula(net.pieces, first[0], u[0, 0])) < 1e-12


@pytest.mark.parametrize("backend", FAST)
@pytest.mark.parametrize("pieces", [1, 37])
def test_the_kernels_match_the_reference(pieces, backend, tiling):
    net, u = network(pieces, jump=0.1, backend="reference"), 5 * torch.randn(8, 2, 2, dtype=torch.float64)
    wanted = net.simulate(u, record=["voltage", "events"])
    net.to(device_of(backend)).backend = backend
    got = net.simulate(u.to(device_of(backend)), record=["voltage", "events"])
    assert len(wanted.events) > 10
    assert_all_close((got.readout, got.voltage, got.events), (wanted.readout, wanted.voltage, wanted.events))


def test_far_from_every_piece_nothing_is_nan():
    net = network().float()
    assert net.pieces(torch.full((3,), 1e6), torch.zeros(2)).isfinite().all()


def test_gradients_alone_teach_it_a_double_well():
    u = 3 * torch.randn(10, 64, 1).repeat_interleave(5, dim=0)
    z, path = (first := 3 * torch.rand(64, 1) - 1.5), []
    for row in u:
        path.append(z := z + 0.02 * (4 * (z - z**3) + row))
    net, path = cs.DynamicSNN([[0.0]], [[1.0]], 2, dt=0.02, num_pieces=10), torch.stack(path)
    net.pieces.place(path, u)
    optimizer = torch.optim.Adam(net.pieces.parameters(), lr=0.1)
    for _ in range(100):
        optimizer.zero_grad()
        (net(u, net.state_at(first))[0] - path).square().mean().backward()
        optimizer.step()
    assert net(torch.zeros(200, 2, 1), net.state_at([[0.3], [-0.3]]))[0][-1, :, 0].tolist() == pytest.approx(
        [1, -1], abs=0.05
    )


def test_the_stepper_saving_compiling_and_the_analysis(tmp_path):
    net, u = network(jump=0.05), torch.randn(40, 1, 2, dtype=torch.float64)
    run, step = net.simulate(u, record=["events", "voltage"]), net.stepper()
    np.testing.assert_allclose([step(row) for row in u.numpy()], run.readout.detach(), atol=1e-12)
    cs.save(net, tmp_path / "model.pt")
    assert torch.equal(cs.load(tmp_path / "model.pt")(u)[0], run.readout)
    torch.compiler.reset()
    results = [model(u)[0] for model in (net, torch.compile(net, fullgraph=True, backend="aot_eager"))]
    assert_all_close(*((y, *torch.autograd.grad(y.sum(), net.pieces.weight)) for y in results))
    excitation, inhibition = cs.analysis.currents(net, u, run)
    assert_all_close([excitation - inhibition], [run.voltage - net.threshold])
    linear = copy.deepcopy(net)
    linear.pieces = None
    assert cs.analysis.operations(net, 0 * u)[""].dense > cs.analysis.operations(linear, 0 * u)[""].dense + 40 * 90


def test_a_surrogate_gradient_needs_the_reference():
    net, u = network(gradient="surrogate"), torch.randn(5, 1, 2)
    with pytest.raises(NotImplementedError, match="backend='reference'"):
        net(u)[0].sum().backward()
    net.backend = "reference"
    assert torch.autograd.grad(net(u)[0].sum(), net.pieces.weight)[0].abs().sum() > 0


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.weight.data[0, 0].fill_(torch.nan), "pieces must be finite"),
        (lambda p: setattr(p, "centres", p.centres[:2]), "pieces.weight"),
        (lambda p: p.place(torch.ones(9, 3), torch.ones(9, 2)), "a single state"),
        (lambda p: p.place(torch.randn(9, 2), torch.ones(9, 2)), r"z must have shape \(\*, 3\)"),
    ],
)
def test_bad_pieces_are_named(spoil, message):
    net = network()
    with pytest.raises(ValueError, match=message):
        spoil(net.pieces)
        net(torch.zeros(3, 1, 2))


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_echoes_by_hand(memory):
    echoes = History(1, 3, memory).echoes(
        torch.tensor([8.0, 0, 0, 0]).double()[:, None, None], torch.zeros(1, 3).double()
    )
    assert echoes[:, 0].T.tolist() == [
        [8, 0, 0, 0],
        *([[0, 4, 2, 1], [0, 0, 2, 2]] if memory else [[0, 8, 0, 0], [0, 0, 8, 0]]),
    ]
