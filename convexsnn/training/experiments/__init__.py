"""One file an experiment, imported only when it runs."""

import importlib

from omegaconf import DictConfig

from convexsnn import _checks
from convexsnn.training.experiments.base import Experiment

_CLASSES = {
    "paraboloid": "paraboloid.Paraboloid",
    "fashion_mnist": "images.Images",
    "mnist": "images.Images",
    "pixel_classifier": "pixel_classifier.PixelClassifier",
    "basis_functions": "basis_functions.BasisFunctions",
    "sparse_coding": "solvers.SparseCoding",
    "compressed_sensing": "solvers.CompressedSensing",
    "geometry": "geometry.ToyGeometry",
    "geometry_mnist": "geometry.DigitGeometry",
    "table": "table.TableFit",
}


def build(cfg: DictConfig) -> Experiment:
    _checks.choice("name", cfg.name, _CLASSES)
    module, name = _CLASSES[cfg.name].split(".")
    experiment: Experiment = getattr(importlib.import_module(f"{__name__}.{module}"), name)(cfg)
    return experiment
