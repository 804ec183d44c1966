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
    remembered = (backends.warn_once, backends._numba_fault, backends.triton_fault)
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


def placed(monkeypatch, gpus, **trainer):
    from omegaconf import OmegaConf

    from convexsnn.training.devices import place

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
    settings = {"accelerator": "auto", "devices": "auto", "num_nodes": 1, "strategy": "auto", **trainer}
    return place(OmegaConf.create({"trainer": settings, "model": {}}))


@pytest.mark.parametrize("trainer", [{"strategy": "ddp"}, {"devices": 2}], ids=str)
def test_ranks_all_take_their_gpus_and_none_probes_the_first(trainer, cause, monkeypatch):
    assert placed(monkeypatch, 2, **trainer)[:2] == ("cuda", 2)
    assert backends.triton_fault.cache_info().misses == 0


def test_a_run_that_sees_too_few_gpus_says_how_to_ask_for_them(monkeypatch):
    with pytest.raises(ValueError, match="needs 4 GPUs on each machine, but sees 1: lower trainer.devices"):
        placed(monkeypatch, 1, devices=4)
    srun = {"NTASKS": "2", "NTASKS_PER_NODE": "2", "NNODES": "1", "PROCID": "1", "LOCALID": "1", "STEP_ID": "0"}
    for name, value in srun.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    with pytest.raises(ValueError, match="--gpus-per-node=2 in place of --gpus-per-task"):
        placed(monkeypatch, 1, strategy="ddp")


@needs_triton
def test_amd_cards_get_no_register_limit(monkeypatch):
    from convexsnn.kernels.gpu import tiles

    assert tiles.all_registers(warps=16) == {"maxnreg": 128}
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert tiles.all_registers(warps=16) == {}
