"""Checks of the values in a configuration. They need no torch, so they answer at once."""

import re

from omegaconf import DictConfig, OmegaConf

from convexsnn import _options

# What a user may write, and Lightning's name for it. Weights of half precision could not resolve a spike.
PRECISIONS = {
    **dict.fromkeys(("32", "32-true"), "32-true"),
    **dict.fromkeys(("64", "64-true"), "64-true"),
    **dict.fromkeys(("bf16", "bf16-mixed"), "bf16-mixed"),
    **dict.fromkeys(("16", "16-mixed"), "16-mixed"),
}
_LEFT_TO_THE_DATA = dict.fromkeys(("table", "sequences"), ("max_epochs", "evaluate_every"))  # if they are null
_TIME_UNITS = ("weeks", "days", "hours", "minutes", "seconds", "milliseconds")


def precision(cfg: DictConfig) -> str:
    return PRECISIONS[str(cfg.trainer.precision)]


def _check_max_time(value: object) -> None:
    if isinstance(value, DictConfig):
        for unit, amount in value.items():
            _options.choice("a unit of trainer.max_time", unit, _TIME_UNITS)
            _options.number(f"trainer.max_time.{unit!s}", amount)
    elif value is not None and not re.fullmatch(r"\d+(:\d\d){3}", str(value)):
        raise ValueError(f"trainer.max_time must be DD:HH:MM:SS, such as 00:01:30:00, or {{minutes:90}}; got {value!r}")


def _check_trainer(cfg: DictConfig) -> None:
    trainer = cfg.trainer
    for key, least in {"max_epochs": 0, "num_nodes": 1, "evaluate_every": 1, "accumulate_grad_batches": 1}.items():
        if trainer[key] is not None or key not in _LEFT_TO_THE_DATA.get(cfg.name, ()):
            _options.count(f"trainer.{key}", trainer[key], least=least)
    _options.choice("trainer.accelerator", trainer.accelerator, ("auto", "cpu", "gpu"))
    _options.choice("trainer.strategy", trainer.strategy, ("auto", "ddp"))
    _options.choice("trainer.precision", str(trainer.precision), PRECISIONS)
    if trainer.devices != "auto":
        _options.count("trainer.devices", trainer.devices)
    if trainer.gradient_clip_val is not None:
        _options.number("trainer.gradient_clip_val", trainer.gradient_clip_val, positive=True)
    _check_max_time(trainer.max_time)


def _check_rule(rule: DictConfig) -> None:
    for key, value in rule.items():
        if key == "schedule":
            _options.choice("rule.schedule", value, ("constant", "linear", "cosine", "exponential"))
        elif key != "name" and (value is not None or rule.name not in ("search", "dynamics")):
            _options.number(f"rule.{key!s}", value)


def check(cfg: DictConfig) -> None:
    _options.count("seed", cfg.seed, least=0)
    if cfg.seed >= 2**32:
        raise ValueError(f"seed must be below 2³², got {cfg.seed}")
    if not isinstance(cfg.overwrite, bool):
        raise ValueError(f"overwrite must be true or false, got {cfg.overwrite!r}")
    if cfg.output_dir is None:
        raise ValueError("output_dir must name a folder")
    _check_trainer(cfg)
    _check_rule(cfg.rule)
    for key in ("trainer.patience", "data.batch_size", "rule.patience"):
        if (value := OmegaConf.select(cfg, key)) is not None:
            _options.count(key, value)
    _options.count("data.num_workers", cfg.data.get("num_workers", 0), least=0)
    _options.choice("logger.name", cfg.logger.name, ("none", "csv", "tensorboard", "wandb"))
    _options.count("logger.figures", cfg.logger.get("figures", 0), least=0)
    if cfg.logger.name == "wandb":
        _options.choice("logger.mode", cfg.logger.mode, ("auto", "offline"))
