"""Which devices a run uses, and who starts a process for each."""

import os
import sys
from typing import NamedTuple

import torch
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from omegaconf import DictConfig

from convexsnn.kernels import backends
from convexsnn.training import slurm
from convexsnn.training.configuration import is_main_process


class Placement(NamedTuple):
    accelerator: str
    devices: int  # on each machine
    environment: ClusterEnvironment | None  # None leaves it to Lightning


def _is_distributed(settings: DictConfig) -> bool:
    one_device = settings.get("devices", "auto") in ("auto", 1) and settings.get("num_nodes", 1) == 1
    return settings.get("strategy", "auto") != "auto" or not one_device


def uses_cuda(cfg: DictConfig) -> bool:
    """With ``accelerator=auto``, a single process takes a GPU only if the model's kernels can run there.

    Several must all choose alike before they can talk, so they take their GPUs without that test. One on which Triton
    fails then copies its tensors to the CPU kernels, and says so.
    """
    if cfg.trainer.accelerator == "gpu" and not torch.cuda.is_available():
        raise ValueError("trainer=gpu needs a CUDA device, and torch finds none: use trainer=cpu")
    if cfg.trainer.accelerator != "auto" or not torch.cuda.is_available():
        return bool(cfg.trainer.accelerator == "gpu")
    backend = cfg.model.get("backend", "auto")
    probes = backend == "auto" and not _is_distributed(cfg.trainer)
    if probes and (fault := backends.triton_fault(torch.device("cuda"))) is not None:
        print(f"Training on the CPU, although there is a GPU: {fault}.", file=sys.stderr)
        return False
    return bool(backend != "numba")


def _one_task_a_device(settings: DictConfig, tasks: int) -> tuple[int, ClusterEnvironment]:
    nodes = int(os.environ.get("SLURM_NNODES", settings.num_nodes))
    devices = tasks // nodes if settings.devices == "auto" else settings.devices
    if nodes != settings.num_nodes or devices * nodes != tasks:
        raise ValueError(
            f"srun started {tasks} tasks on {nodes} nodes, but trainer.devices={settings.devices} and "
            f"trainer.num_nodes={settings.num_nodes}: start one task for each device, and as many on each node"
        )
    os.environ["SLURM_NTASKS_PER_NODE"] = str(devices)  # Lightning insists on it
    return devices, SLURMEnvironment(auto_requeue=False)  # its requeueing would save a checkpoint of its own


def place(cfg: DictConfig) -> Placement:
    placement = _placement(cfg)
    if placement.accelerator == "cuda" and (seen := torch.cuda.device_count()) < placement.devices:
        advice = "lower trainer.devices"
        if isinstance(placement.environment, SLURMEnvironment):
            advice = (
                f"each task must see all of its node's GPUs, so ask for --gpus-per-node={placement.devices} in place "
                "of --gpus-per-task, or add --gpu-bind=none"
            )
        raise ValueError(f"The run needs {placement.devices} GPUs on each machine, but sees {seen}: {advice}")
    return placement


def _placement(cfg: DictConfig) -> Placement:
    settings, cuda = cfg.trainer, uses_cuda(cfg)
    accelerator, devices = "cuda" if cuda else "cpu", settings.devices
    if devices == "auto" and settings.strategy == "auto":
        devices = 1
    elif devices == "auto":
        devices = torch.cuda.device_count() if cuda else 2
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return Placement(accelerator, devices, None)
    tasks, alone = slurm.started_tasks(), not _is_distributed(settings)
    if alone and not is_main_process():
        raise ValueError("srun started several tasks for a run of one process: add trainer=ddp, or use --ntasks=1")
    if alone or tasks == 1:
        return Placement(accelerator, devices, LightningEnvironment())
    return Placement(accelerator, *_one_task_a_device(settings, tasks))
