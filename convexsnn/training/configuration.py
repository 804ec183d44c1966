"""Checking the configuration, and choosing the run's folder, before any work is done."""

import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import hydra
from omegaconf import DictConfig, OmegaConf

from convexsnn import _options
from convexsnn.training import keys, options, resuming, slurm
from convexsnn.training.checkpoint_file import CHECKPOINT

PATHS = ("output_dir", "resume", "data.path", "data.test_path", "data.root")
_SIGNS_OF_A_RUN = ("model.pt", "metrics.json", CHECKPOINT)
_EXACT_LAYER = {"noise": 0, "delay": 0, "spike_cost": 0, "refractory": 0, "spikes_per_step": None, "centered": True}


def is_main_process() -> bool:
    names = ("RANK", "SLURM_PROCID", "NODE_RANK", "GROUP_RANK", "LOCAL_RANK")
    return all(os.environ.get(name, "0") == "0" for name in names)


def prepare(cfg: DictConfig, overrides: list[str], sweep_folder: Path | None) -> DictConfig:
    """The resolved configuration, with absolute paths."""
    changed = {override.split("=")[0].lstrip("+~") for override in overrides}
    own_run = slurm.own_run(_possible_folders(cfg, changed, sweep_folder), overrides)
    if sweep_folder is not None:
        if cfg.trainer.strategy != "auto":
            raise ValueError("--multirun cannot be combined with trainer=ddp: launch each DDP run on its own")
        cfg.output_dir = str(sweep_folder)
    if own_run is not None and (own_run / CHECKPOINT).is_file():
        cfg = resuming.stored(own_run, cfg)
    elif own_run is not None:  # an experiment that trains nothing starts again
        cfg.output_dir, cfg.overwrite = str(own_run), True
        changed.add("output_dir")
    elif cfg.resume is not None:
        cfg = resuming.resumed(cfg, changed)
    else:
        _options.choice(f"rule, for experiment={cfg.name},", cfg.rule.name, cfg.get("rules", [cfg.rule.name]))
        keys.check(cfg, excused=set())
        _learn_from_spikes_if_implied(cfg)
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise ValueError(f"experiment={cfg.name} needs {' and '.join(key + '=...' for key in missing)}")
    OmegaConf.resolve(cfg)
    for key in PATHS:
        if (value := OmegaConf.select(cfg, key)) is not None:
            OmegaConf.update(cfg, key, os.path.abspath(os.path.expanduser(str(value))))
    options.check(cfg)
    if is_main_process() and cfg.output_dir != cfg.resume:
        _claim_folder(cfg, named="output_dir" in changed or sweep_folder is not None)
    return cfg


def _learn_from_spikes_if_implied(cfg: DictConfig) -> None:
    """The search fits exact planes, and so can neither take a local rule's keys nor learn to allow for noise."""
    if cfg.rule.name != "search":
        return
    given = {key: value for key, value in cfg.rule.items() if key != "name" and value is not None}
    causes = [f"rule.{key!s}" for key in given if key != "schedule"]
    causes += [f"model.{key}" for key, exact in _EXACT_LAYER.items() if cfg.model.get(key, exact) != exact]
    if causes:
        print(f"Note: because of {causes[0]}, one layer learns from its spikes, by rule=balanced.", file=sys.stderr)
        cfg.rule = OmegaConf.merge(hydra.compose("config", ["rule=balanced"]).rule, given)


def _possible_folders(cfg: DictConfig, changed: set[str], sweep_folder: Path | None) -> Iterator[Path]:
    """Where the same command may have put its run before. The default folder is named after the time."""
    folder = Path(str(cfg.output_dir)).expanduser()
    if "output_dir" in changed:
        yield sweep_folder or folder
    elif cfg.resume is None:
        yield from folder.parent.glob("*" if sweep_folder is None else "*/*")


def _claim_folder(cfg: DictConfig, named: bool) -> None:
    folder = Path(cfg.output_dir)
    if not named:  # two runs may start in the same second
        names = (f"{folder}-{n}" if n > 1 else str(folder) for n in itertools.count(1))
        cfg.output_dir = next(name for name in names if not os.path.exists(name))
    elif not cfg.overwrite and any((folder / name).exists() for name in _SIGNS_OF_A_RUN):
        raise ValueError(
            f"{folder} already holds a run. Choose another output_dir=, continue it with resume={folder}, "
            "or replace it with overwrite=true."
        )
