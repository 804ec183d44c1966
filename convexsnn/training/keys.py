"""Refusing the keys of a configuration that nothing reads."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf

from convexsnn.training.user_code import TARGET

# These are read if they are given, but are in no file. Each is listed under a key that shows that it applies.
_OPTIONAL = {"model.leak": "model.inhibitory", "rule.stdp_lr": "rule.weight_decay"}
_OPEN = ("callbacks", "loggers", "trainer.max_time", "data.monotone")  # what lies below is checked where it is used
_THE_LOOPS = ("trainer.", "logger.")  # sections that no experiment can add to


def leaves(cfg: DictConfig) -> dict[str, Any]:
    """Each dotted key with its value, unresolved."""

    def walk(tree: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in tree.items():
            if isinstance(value, dict):
                yield from walk(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    return dict(walk(OmegaConf.to_container(cfg), ""))


def _composed(*choices: str) -> set[str]:
    return set(leaves(hydra.compose("config", list(choices))))


def _offered(cfg: DictConfig) -> set[str]:
    """The keys that the files give to this experiment, rule and logger."""
    logger = f"logger={cfg.logger.name}"
    if TARGET in cfg:  # a user's experiment reads what its own files hold
        chosen = HydraConfig.get().runtime.choices
        own = _composed(*(f"{group}={chosen[group]}" for group in ("experiment", "model", "data", "rule")))
        loops = {key for key in _composed(logger) if key.startswith(_THE_LOOPS)}
        return {key for key in own if not key.startswith(_THE_LOOPS)} | loops
    offered = _composed(f"experiment={cfg.name}", f"rule={cfg.rule.name}", logger)
    return offered | {optional for sign, optional in _OPTIONAL.items() if sign in offered}


def check(cfg: DictConfig, excused: set[str]) -> None:
    """Raise for the first key that is neither offered, nor interpolated into another, nor ``excused``."""
    given = leaves(cfg)
    try:
        offered = _offered(cfg)
    except MissingConfigException:
        return  # an unknown name, which has an error of its own
    interpolated = re.findall(r"\$\{([\w.]+)\}", str(list(given.values())))
    for key in sorted(given.keys() - offered - excused - set(interpolated)):
        if key.startswith(tuple(f"{section}." for section in _OPEN)):
            continue
        close = difflib.get_close_matches(key, offered, n=1, cutoff=0.85)
        advice = f"Did you mean {close[0]}?" if close else "Without it, --cfg job lists the keys that are read."
        raise ValueError(f"Nothing reads {key} in experiment={cfg.name} with rule={cfg.rule.name}. {advice}")
