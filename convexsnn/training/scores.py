"""Which end of a metric is the better one."""

import re
import statistics

from convexsnn.training.experiment import Experiment, Metrics

_HIGHER = {"acc", "accuracy", "auc", "auroc", "f1", "iou", "dice", "precision", "psnr", "r2", "recall", "reward"}
_LOWER = {"brier", "cost", "err", "error", "loss", "mae", "mse", "nll", "objective", "perplexity", "pinball", "rmse"}


def higher_is_better(name: str) -> bool | None:
    """By the words in its name. None if they do not say."""
    words = set(re.split(r"[^a-z0-9]+", name.lower()))
    higher, lower = bool(words & _HIGHER), bool(words & _LOWER)
    return higher if higher != lower else None


def doubt_of_kept_end(experiment: Experiment, history: list[Metrics], kept: float) -> str | None:
    """A warning, if the monitor's name says that the other end is better; or else if training moved it that way."""
    name = experiment.monitor
    curve = [row[name] for row in history if name in row]
    if name is None or len(set(curve)) < 2:
        return None
    rises = higher_is_better(name)
    if rises is None:
        rises = statistics.median(curve[len(curve) // 2 :]) > curve[0]
    if rises == bool(experiment.maximize):
        return None
    end, other, word = ("lowest", max(curve), "higher") if rises else ("highest", min(curve), "lower")
    return (
        f"The weights were kept where {name} was {end}, at {kept:.4g}, although it reached {other:.4g}. "
        f"If {word} is better, set maximize = {rises} in {type(experiment).__name__}."
    )
