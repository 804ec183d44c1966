"""Checking the configuration, and choosing the run's folder, before any work is done."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from convexsnn import _checks, _versioned
from convexsnn.training import keys, slurm

CHECKPOINT = Path("checkpoints", "last.ckpt")
CHECKPOINT_VERSION = 1
_MAY_CHANGE_ON_RESUME = ("trainer", "logger", "output_dir", "overwrite", "resume", "data.path", "data.root", "hydra")
_PATHS = ("output_dir", "resume", "data.path", "data.root")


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
        cfg = _stored(own_run)
    elif own_run is not None:  # an experiment that trains nothing starts again
        cfg.output_dir, cfg.overwrite = str(own_run), True
        changed.add("output_dir")
    elif cfg.resume is not None:
        cfg = _resumed(cfg, changed)
    else:
        _checks.choice(f"rule, for experiment={cfg.name},", cfg.rule.name, cfg.rules)
        keys.check(cfg, excused=set())
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise ValueError(f"experiment={cfg.name} needs {' and '.join(key + '=...' for key in missing)}")
    OmegaConf.resolve(cfg)
    for key in _PATHS:
        if (value := OmegaConf.select(cfg, key)) is not None:
            OmegaConf.update(cfg, key, os.path.abspath(os.path.expanduser(str(value))))
    _check(cfg)
    if is_main_process() and cfg.output_dir != cfg.resume:
        folder = Path(cfg.output_dir)
        if "output_dir" not in changed and sweep_folder is None:  # two runs may start in the same second
            names = (f"{folder}-{n}" if n > 1 else str(folder) for n in itertools.count(1))
            cfg.output_dir = next(name for name in names if not os.path.exists(name))
        elif not cfg.overwrite and any((folder / name).exists() for name in ("model.pt", "metrics.json", CHECKPOINT)):
            raise ValueError(
                f"{folder} already holds a run. Choose another output_dir=, continue it with resume={folder}, "
                "or replace it with overwrite=true."
            )
    return cfg


def _possible_folders(cfg: DictConfig, changed: set[str], sweep_folder: Path | None) -> Iterator[Path]:
    """Where the same command may have put its run before. The default folder is named after the time."""
    folder = Path(str(cfg.output_dir)).expanduser()
    if "output_dir" in changed:
        yield sweep_folder or folder
    elif cfg.resume is None:
        yield from folder.parent.glob("*" if sweep_folder is None else "*/*")


def _stored(folder: Path) -> DictConfig:
    """The configuration that continues the run in ``folder``."""
    if not (folder / CHECKPOINT).is_file():
        raise ValueError(f"resume={folder} must be a run's folder, but there is no {folder / CHECKPOINT}")
    stored = _versioned.read(folder / CHECKPOINT, "checkpoint", CHECKPOINT_VERSION).get("config")
    if not isinstance(stored, dict) or "${" in str(stored):  # interpolations could read the environment
        raise ValueError(f"{folder / CHECKPOINT} is damaged: it has no resolved configuration")
    cfg = OmegaConf.create(stored)
    cfg.resume = cfg.output_dir = str(folder)
    return cfg


def _resumed(given: DictConfig, changed: set[str]) -> DictConfig:
    """The checkpoint's configuration, with what the command line changes."""
    cfg = _stored(Path(str(given.resume)).expanduser())
    stored_keys = set(keys.leaves(cfg))
    for key in sorted(changed):
        where = {"experiment": "name", "rule": "rule.name", "data": "name", "model": "name"}.get(key, key)
        value = OmegaConf.select(given, where)
        if key == "trainer":
            for name in ("accelerator", "devices", "strategy"):
                cfg.trainer[name] = value[name]
        elif key.startswith(_MAY_CHANGE_ON_RESUME):
            OmegaConf.update(cfg, key, value, force_add=True)
        elif value != OmegaConf.select(cfg, where):
            raise ValueError(f"{key} cannot change on resume: the run has {OmegaConf.select(cfg, where)!r}")
    keys.check(cfg, excused=stored_keys)
    return cfg


def _check(cfg: DictConfig) -> None:
    _checks.count("seed", cfg.seed, least=0)
    if cfg.seed >= 2**32:
        raise ValueError(f"seed must be below 2³², got {cfg.seed}")
    if not isinstance(cfg.overwrite, bool):
        raise ValueError(f"overwrite must be true or false, got {cfg.overwrite!r}")
    if cfg.output_dir is None:
        raise ValueError("output_dir must name a folder")
    if cfg.trainer.max_epochs is not None or cfg.name != "table":  # a table's size can decide it
        _checks.count("trainer.max_epochs", cfg.trainer.max_epochs, least=0)
    _checks.count("trainer.num_nodes", cfg.trainer.num_nodes)
    _checks.choice("trainer.accelerator", cfg.trainer.accelerator, ("auto", "cpu", "gpu"))
    _checks.choice("trainer.strategy", cfg.trainer.strategy, ("auto", "ddp"))
    if cfg.trainer.devices != "auto":
        _checks.count("trainer.devices", cfg.trainer.devices)
    for key in ("trainer.evaluate_every", "trainer.patience", "data.batch_size", "rule.patience"):
        if (value := OmegaConf.select(cfg, key)) is not None:
            _checks.count(key, value)
    for key, value in cfg.rule.items():
        if key == "schedule":
            _checks.choice("rule.schedule", value, ("constant", "linear", "cosine", "exponential"))
        elif key != "name":
            _checks.number(f"rule.{key!s}", value)
    if cfg.logger.name == "wandb":
        _checks.choice("logger.mode", cfg.logger.mode, ("auto", "offline"))
        _checks.count("logger.figures", cfg.logger.figures, least=0)
