"""The configuration of a run that goes on from its checkpoint."""

import sys
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from convexsnn.training import checkpoint_file, keys
from convexsnn.training.checkpoint_file import CHECKPOINT
from convexsnn.training.user_code import TARGET

_FROM_THE_COMMAND = ("callbacks", "loggers")
_OF_THE_DATA = ("data.path", "data.test_path", "data.root", "data.num_workers")  # where they are, and who reads them
_MAY_CHANGE = ("trainer", "logger", "callbacks", "output_dir", "overwrite", "resume", "hydra", *_OF_THE_DATA)
_FIXED = ("trainer.precision", "trainer.accumulate_grad_batches")  # they decide what the stored state means
_SHOWN_BY = {"experiment": "name", "rule": "rule.name", "data": "name", "model": "name"}  # for a choice of group


def _take_code_from_the_command(cfg: DictConfig, given: DictConfig) -> None:
    """A checkpoint never chooses code to import: each class that it names must be named by ``given`` too."""
    for section in _FROM_THE_COMMAND:
        for name in set(cfg.get(section) or ()) - set(given[section]):
            print(f"Note: the run goes on without {section}.{name}, which must be given again.", file=sys.stderr)
        cfg[section] = OmegaConf.to_container(given[section], resolve=True)
    for key, value in keys.leaves(cfg).items():
        names_code = TARGET in key or TARGET in str(value)
        section, _, _ = key.partition(".")
        if names_code and section not in _FROM_THE_COMMAND and OmegaConf.select(given, key) != value:
            raise ValueError(
                f"The run has {key}={value}, and a checkpoint may not choose code to import. "
                "Resume it with the same --config-dir and experiment= that started it."
            )


def stored(folder: Path, given: DictConfig) -> DictConfig:
    """The configuration that continues the run in ``folder`` unchanged."""
    if not (folder / CHECKPOINT).is_file():
        raise ValueError(f"resume={folder} must be a run's folder, but there is no {folder / CHECKPOINT}")
    config = checkpoint_file.read(folder).get("config")
    if not isinstance(config, dict) or "${" in str(config):  # interpolations could read the environment
        raise ValueError(f"{folder / CHECKPOINT} is damaged: it has no resolved configuration")
    cfg = OmegaConf.create(config)
    cfg.resume = cfg.output_dir = str(folder)
    _take_code_from_the_command(cfg, given)
    return cfg


def resumed(given: DictConfig, changed: set[str]) -> DictConfig:
    """The checkpoint's configuration, with the keys that the command line has ``changed``."""
    cfg = stored(Path(str(given.resume)).expanduser(), given)
    stored_keys = set(keys.leaves(cfg))
    for key in sorted(changed):
        where = _SHOWN_BY.get(key, key)
        value = OmegaConf.select(given, where)
        if key == "trainer":
            for name in ("accelerator", "devices", "strategy"):
                cfg.trainer[name] = value[name]
        elif key.startswith(_MAY_CHANGE) and key not in _FIXED:
            OmegaConf.update(cfg, key, value, merge=key != "logger", force_add=True)
        elif value != OmegaConf.select(cfg, where):
            raise ValueError(f"{key} cannot change on resume: the run has {OmegaConf.select(cfg, where)!r}")
    keys.check(cfg, excused=stored_keys)
    return cfg
