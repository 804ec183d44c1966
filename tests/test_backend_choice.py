"""Which kernels run, on machines that lack a device, a compiler or a package."""

import sys

import pytest
import torch
from helpers import device_of, needs_triton

import convexsnn as cs
from convexsnn import errors
from convexsnn.kernels import backends
from convexsnn.kernels.host import OnHost

CUDA = torch.device("cuda")


@pytest.fixture(autouse=True)
def _nothing_remembered():
    remembered = (backends._warn_once, backends._numba_fault, backends.triton_fault)
    for function in remembered:
        function.cache_clear()
    yield
    for function in remembered:
        function.cache_clear()


@pytest.fixture(params=["no Triton", pytest.param("no compiler", marks=needs_triton)])
def cause(request, monkeypatch):
    """Breaks Triton, and gives the words that must explain it."""
    if request.param == "no Triton":
        monkeypatch.setitem(sys.modules, "triton", None)
        return "not installed"

    def launch_once(device):
        raise RuntimeError("Failed to find C compiler.")

    monkeypatch.setattr("convexsnn.kernels.gpu.probe.launch_once", launch_once)
    return "Failed to find C compiler"


@needs_triton
def test_a_working_triton_passes_the_probe():
    assert backends.triton_fault(torch.device(device_of("triton"))) is None


def test_without_triton_cuda_tensors_go_to_the_cpu_kernels_with_one_warning(cause):
    with pytest.warns(errors.BackendWarning, match=cause) as seen:
        loaded = [backends.load("auto", CUDA) for _ in range(3)]
    assert len(seen) == 1 and all(isinstance(kernels, OnHost) for kernels in loaded)
    with pytest.raises(ValueError, match=f"backend='triton' cannot run.*{cause}"):
        backends.resolve("triton", CUDA)


def test_a_device_without_kernels_warns_once():
    with pytest.warns(errors.BackendWarning, match="mps") as seen:
        assert [backends.resolve("auto", torch.device("mps")) for _ in range(3)] == ["numba"] * 3
    assert len(seen) == 1


def test_without_numba_the_reference_runs(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    layer = cs.ConvexSNN.from_weights([[2.0]], [[1.0]], [1.0])
    with pytest.warns(errors.BackendWarning, match="slow reference.*Numba cannot be imported"):
        assert layer(torch.tensor([3.0])).item() == pytest.approx(5, abs=0.01)


def test_an_explicit_backend_never_falls_back(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(ValueError, match="backend='triton' needs"):
        cs.ConvexSNN(2, 1, 3, backend="triton")(torch.ones(2))
    with pytest.raises(ValueError, match="backend='numba' needs CPU"):
        backends.resolve("numba", CUDA)


def test_training_stays_on_the_cpu_when_the_gpu_has_no_kernels(cause, monkeypatch, capsys):
    from omegaconf import OmegaConf

    from convexsnn.training.devices import uses_cuda

    def choice(accelerator, backend):
        return uses_cuda(OmegaConf.create({"trainer": {"accelerator": accelerator}, "model": {"backend": backend}}))

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert not choice("auto", "auto") and cause in capsys.readouterr().err
    assert not choice("auto", "numba") and not choice("cpu", "auto")
    assert choice("gpu", "auto") and choice("auto", "reference")
