"""One file an experiment, imported only when it runs."""

import importlib

from omegaconf import DictConfig
from torch import nn
from torch.utils.data import Dataset, IterableDataset

from convexsnn import _checks
from convexsnn.training import user_code
from convexsnn.training.experiment import Experiment, dataset_of, training_items

_CLASSES = {
    "paraboloid": "paraboloid.Paraboloid",
    "waves": "waves.Waves",
    "fashion_mnist": "images.Images",
    "mnist": "images.Images",
    "pixel_classifier": "pixel_classifier.PixelClassifier",
    "basis_functions": "basis_functions.BasisFunctions",
    "sparse_coding": "solvers.SparseCoding",
    "compressed_sensing": "solvers.CompressedSensing",
    "sudoku": "sudoku.Sudoku",
    "control": "control.Control",
    "dynamics": "dynamics.experiment.Dynamics",
    "efficient_coding": "efficient_coding.EfficientCoding",
    "dictionary": "dictionary.Dictionary",
    "geometry": "geometry.ToyGeometry",
    "geometry_mnist": "geometry.DigitGeometry",
    "table": "table.by_rule.TableRule",
    "ecg": "sequences.ecg.ECG",
    "sequences": "sequences.own.OwnSequences",
}
_CLASSES_BY_RULE = {("table", "search"): "table.by_search.TableSearch"}
_LIGHTNINGS = ("train_dataloader", "training_step", "configure_optimizers")  # hooks that the loop does not call


def _check_trains(experiment: Experiment) -> None:
    """An experiment without rows is only tested, which one that says how to train cannot have meant."""
    name = type(experiment).__name__
    hooks = " and ".join(hook for hook in _LIGHTNINGS if hasattr(experiment, hook))
    advice = "The loop trains by loss, on the rows of self.x and self.target, or on self.dataset"
    if hooks and not training_items(experiment):
        raise ValueError(f"{name} would train nothing: it has no x, and nothing calls its {hooks}. {advice}.")
    if hooks:
        experiment.warnings.append(f"Nothing called {name}'s {hooks}. {advice}.")
    elif not training_items(experiment) and type(experiment).loss is not Experiment.loss:
        experiment.warnings.append(f"{name} has a loss but no x, so nothing was trained. {advice}.")


def _check_dataset(experiment: Experiment) -> None:
    name = type(experiment).__name__
    dataset = dataset_of(experiment)
    if dataset is None:
        if isinstance(experiment.dataset, Dataset):
            cause = "it also has x" if len(experiment.x) else "it has no loss"
            experiment.warnings.append(f"Nothing was trained on {name}'s dataset, since {cause}.")
        return
    if isinstance(dataset, IterableDataset) or not all(hasattr(dataset, m) for m in ("__len__", "__getitem__")):
        raise ValueError(
            f"{name}.dataset must be a map-style Dataset, with __len__ and __getitem__; got {type(dataset).__name__}. "
            "The loop chooses the order and the batches itself, so that it can resume exactly."
        )
    if not len(dataset):
        raise ValueError(f"{name}.dataset has no items")
    if not (experiment.collate is None or callable(experiment.collate)):
        raise ValueError(f"{name}.collate must be a function, got {type(experiment.collate).__name__}")


def _check_complete(experiment: Experiment) -> None:
    """What a user's experiment lacks is named before any work is done."""
    name = type(experiment).__name__
    if not hasattr(experiment, "cfg"):
        raise ValueError(f"{name}.__init__ must call super().__init__(cfg)")
    if not isinstance(getattr(experiment, "model", None), nn.Module):
        raise ValueError(f"{name}.__init__ must set self.model to a torch module")
    if len(experiment.x) != len(experiment.target):
        raise ValueError(f"{name} has {len(experiment.x)} rows in x, but {len(experiment.target)} in target")
    _check_dataset(experiment)
    _check_trains(experiment)
    for method in ("loss", "validate", "test") if training_items(experiment) else ("test",):
        if getattr(type(experiment), method) is getattr(Experiment, method):
            raise ValueError(f"{name} must define {method}")


def build(cfg: DictConfig) -> Experiment:
    if user_code.TARGET in cfg:
        kind = user_code.subclass(cfg[user_code.TARGET], Experiment)
    else:
        _checks.choice(f"name, unless {user_code.TARGET} names a class of your own,", cfg.name, _CLASSES)
        module, name = _CLASSES_BY_RULE.get((cfg.name, cfg.rule.name), _CLASSES[cfg.name]).rsplit(".", 1)
        kind = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    experiment: Experiment = kind(cfg)
    _check_complete(experiment)
    return experiment
