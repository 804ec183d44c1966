"""Refusing the keys of a configuration that nothing reads."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

import hydra
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf

# These are read if they are given, but are in no file. Each is listed under a key that shows that it applies.
_OPTIONAL = {"model.leak": "model.inhibitory", "rule.stdp_lr": "rule.weight_decay"}


def leaves(cfg: DictConfig) -> dict[str, Any]:
    """Each dotted key with its value, unresolved."""

    def walk(tree: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in tree.items():
            if isinstance(value, dict) and value:
                yield from walk(value, f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", value

    return dict(walk(OmegaConf.to_container(cfg), ""))


def _offered(cfg: DictConfig) -> set[str] | None:
    """The keys that the files give to this experiment, rule and logger. None if there are no such files."""
    choices = [f"experiment={cfg.name}", f"rule={cfg.rule.name}", f"logger={cfg.logger.name}"]
    try:
        offered = set(leaves(hydra.compose("config", choices)))
    except MissingConfigException:
        return None
    return offered | {optional for sign, optional in _OPTIONAL.items() if sign in offered}


def check(cfg: DictConfig, excused: set[str]) -> None:
    """Raise for the first key that is neither offered, nor interpolated into another, nor ``excused``."""
    given, offered = leaves(cfg), _offered(cfg)
    if offered is None:
        return
    interpolated = re.findall(r"\$\{([\w.]+)\}", str(list(given.values())))
    for key in sorted(given.keys() - offered - excused - set(interpolated)):
        close = difflib.get_close_matches(key, offered, n=1, cutoff=0.85)
        advice = f"Did you mean {close[0]}?" if close else "Without it, --cfg job lists the keys that are read."
        raise ValueError(f"Nothing reads {key} in experiment={cfg.name} with rule={cfg.rule.name}. {advice}")
