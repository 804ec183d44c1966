"""Learn a sparse-coding dictionary from an image's patches, by the gradient of the lasso's objective."""

import math

import torch
from omegaconf import DictConfig
from torch import Tensor, nn
from torchvision.utils import make_grid

from convexsnn import _checks, solve
from convexsnn.training.experiment import Experiment, Figures, Metrics
from convexsnn.training.experiments.common import new_figure, real
from convexsnn.training.experiments.pictures import grey_square

# The image is cut into upright strips, so that held-out patches share no pixel with the others, yet look like them.
_STRIPS = ("train", "train", "test", "train", "train", "validation", "train", "test")
_HELD_OUT = {"validation": 1000, "test": 4000}  # patches, which give the objective to about 0.5% and 0.25%
_FLAT = 1e-3  # a patch whose grey levels spread less than this is blank: a quarter of one level in 255


def _patches(strips: list[Tensor], side: int, count: int) -> Tensor:
    """Up to ``count`` random ones, each less its mean and of unit length."""
    windows = torch.stack(strips).unfold(1, side, 1).unfold(2, side, 1)
    places = torch.randperm(windows.shape[:3].numel())[:count]
    found = windows[torch.unravel_index(places, windows.shape[:3])].flatten(1)
    found = found[found.std(1) > _FLAT]
    if not len(found):
        raise ValueError("data.path has too little detail: in part of the image, every patch is of one grey")
    return real(nn.functional.normalize(found - found.mean(1, keepdim=True), dim=1))


class Dictionary(Experiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        settings, data = cfg.model, cfg.data
        _checks.count("model.patch", settings.patch, least=2)
        _checks.count("model.num_atoms", settings.num_atoms)
        _checks.number("model.l1", settings.l1, positive=True)
        _checks.count("data.size", data.size, least=len(_STRIPS) * settings.patch)
        _checks.count("data.patches", data.patches)
        strips = grey_square(data.path, data.size).split(data.size // len(_STRIPS), dim=1)

        def patches(use: str, count: int) -> Tensor:
            return _patches([s for s, name in zip(strips, _STRIPS, strict=False) if name == use], settings.patch, count)

        self.x = self.target = patches("train", data.patches)
        self.x_validation, self.x_test = (patches(use, count) for use, count in _HELD_OUT.items())
        self.model = self.coder = solve.SparseCoder(settings.patch**2, settings.num_atoms, settings.l1)
        with torch.no_grad():  # atoms that start as patches are all in use from the first step
            self.coder.raw_atoms[: len(self.x)] = self.x[: settings.num_atoms]
        self.first_atoms = self.coder.atoms.detach().clone()

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return real(self.coder.solve(x).objective.mean())

    def validate(self) -> Metrics:
        found = self.coder.solve(self.x_validation)
        return {"fit/objective": float(found.objective.mean()), "activity/atoms_used": float(found.x.any(0).sum())}

    def progress_figures(self) -> Figures:
        use = self.coder.solve(self.x_validation.to(self.coder.raw_atoms.device)).x.abs().sum(0)
        order = use.argsort(descending=True).cpu()
        side = self.cfg.model.patch
        figure, axes = new_figure(11, 5.8, 1, 2)
        panels = {"At the start": self.first_atoms, "Learned, with the most used first": self.coder.atoms.detach()}
        for ax, (title, atoms) in zip(axes, panels.items(), strict=True):
            tiles = (atoms / atoms.abs().amax(1, keepdim=True)).cpu()[order].reshape(-1, 1, side, side)
            grid = make_grid(tiles, nrow=math.ceil(len(tiles) ** 0.5), padding=1, pad_value=-1)
            ax.imshow(grid[0].numpy(), cmap="gray", vmin=-1, vmax=1)
            ax.set(title=title, xticks=[], yticks=[])
        return {"fit/atoms": figure}

    def test(self) -> tuple[Metrics, Figures]:
        found = self.coder.solve(self.x_test)
        untrained = solve.lasso(self.first_atoms.double().T, self.x_test, self.coder.l1, slide=True)
        metrics = {
            "test/objective": float(found.objective.mean()),
            "test/untrained_objective": float(untrained.objective.mean()),
            "test/atoms_per_patch": float((found.x != 0).sum(1).double().mean()),
            "test/spikes_per_patch": float(found.steps.double().mean()),
        }
        return metrics, self.progress_figures()
