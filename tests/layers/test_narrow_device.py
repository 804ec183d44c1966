"""A device without float64, as Apple's MPS is. A stand-in plays it, with its values on the host."""

import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree

import convexsnn as cs
from convexsnn.layers.scaling import Affine, Compress

pytestmark = pytest.mark.filterwarnings("ignore::convexsnn.errors.BackendWarning")
MPS = torch.device("mps")


class Narrow(torch.Tensor):
    """It says that it is on MPS. The mode below keeps results there, and refuses what MPS refuses."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    device = property(lambda _: MPS)
    is_cpu = property(lambda _: False)


def is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("mps", "cpu"))


class StandIn(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        leaves, structure = _pytree.tree_flatten((args, kwargs or {}))
        name = getattr(function, "__name__", "")
        tensors = [value for value in leaves if isinstance(value, torch.Tensor)]
        named = [torch.device(value) for value in leaves if is_device(value)]
        if name == "to" and len(tensors) == 2:
            named = [tensors[1].device]
        narrow = named[0] == MPS if named else name != "cpu" and any(isinstance(value, Narrow) for value in tensors)
        if name in ("_parse_to", "device", "__get__", "__set__", "_has_compatible_shallow_copy_type"):
            return function(*args, **kwargs or {})
        if name == "numpy" and narrow and not (kwargs or {}).get("force"):
            raise TypeError("can't convert mps:0 device type tensor to numpy")
        args, kwargs = _pytree.tree_unflatten(["cpu" if is_device(value) else value for value in leaves], structure)

        def placed(value):
            if narrow and value.dtype == torch.float64:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            return (
                value if isinstance(value, Narrow) == narrow else value.as_subclass(Narrow if narrow else torch.Tensor)
            )

        return _pytree.tree_map_only(torch.Tensor, placed, function(*args, **kwargs))


@pytest.fixture(autouse=True)
def _modules_take_the_stand_ins_tensors():
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    yield
    torch.__future__.set_overwrite_module_params_on_conversion(False)


def test_the_stand_in_refuses_float64():
    with StandIn():
        x = torch.ones(2).to(MPS) + 1
        assert x.device == MPS and x.cpu().double().device.type == "cpu"
        for convert in (x.double, lambda: torch.ones(2).double().to(MPS)):
            with pytest.raises(TypeError, match="float64"):
                convert()


SOLVERS = {
    "qp": lambda A, b: cs.solve.qp(A.T @ A, b, A, -1, 1, record=True, differentiable=True).x,
    "lp": lambda A, b: cs.solve.lp(b, A, -1, 1, differentiable=True).x,
    "prepared": lambda A, b: cs.solve.PreparedQP(A.T @ A, A).solve(b, -1, 1, warm_start=b).x,
    "lasso": lambda A, b: cs.solve.lasso(A, b, 0.1, differentiable=True).x,
    "nnls": lambda A, b: cs.solve.nnls(A, b).x,
    "lstsq": lambda A, b: cs.solve.lstsq(A, b, differentiable=True).x,
    "basis_pursuit": lambda A, b: cs.solve.basis_pursuit(A, b).x,
    "conv_lasso": lambda A, b: cs.solve.conv_lasso(A[None, :2, :2], A, 0.1).x,
    "chou_network": lambda A, b: cs.solve.chou_network(A.T @ A, b / 9, steps=50).x,
    "ideal_network": lambda A, b: cs.solve.ideal_network(A, b).rates.float(),
    "spiking_lca": lambda A, b: cs.solve.spiking_lca(A, b, 0.1, duration=2.0).rate,
    "analog_lca": lambda A, b: cs.solve.analog_lca(A, b, 0.1, duration=2.0),
    "LearnedQP": lambda A, b: cs.solve.LearnedQP(3, 1).to(b.device)(b),
    "SparseCoder": lambda A, b: cs.solve.SparseCoder(3, 5, 0.1).to(b.device)(b),
}


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
def test_every_solver_gives_the_hosts_answer_and_gradient(solver):
    A, b = torch.eye(3) + torch.rand(3, 3) / 3, torch.randn(3, requires_grad=True)

    def results(device):
        torch.manual_seed(1)
        x = solver(A.to(device), b.to(device))
        assert x.device.type == device
        return x.cpu(), torch.autograd.grad(x.cpu().sum(), b) if x.requires_grad else None

    wanted = results("cpu")
    with StandIn():
        found = results("mps")
    torch.testing.assert_close(found, wanted)


def test_scaling_analysis_and_nir(tmp_path):
    net = cs.Stack(Affine(3), nn.Linear(3, 4), nn.BatchNorm1d(4), cs.Neurons(), cs.Readout(4, 2)).eval()
    net[0].scale.fill_(2.0)
    x, spikes = torch.randn(20, 2, 3), torch.rand(50, 2, 3) < 0.3
    wanted, cv = net(x)[0], cs.analysis.interspike_cv(spikes)
    with StandIn():
        assert torch.equal(nn.Sequential(net.to(MPS)[0], Compress(3).to(MPS))(x.to(MPS)).cpu(), 2 * x)
        assert torch.equal(cs.analysis.interspike_cv(spikes.to(MPS)).cpu(), cv)
        cs.nir.save(net, tmp_path / "net.nir", dt=1e-3)
    torch.testing.assert_close(cs.nir.load(tmp_path / "net.nir", dt=1e-3)(x)[0], wanted)
