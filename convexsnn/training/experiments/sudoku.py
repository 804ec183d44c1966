"""Learn the rules of 4 × 4 Sudoku from examples, as the constraints of a quadratic program (Amos and Kolter, 2017)."""

import numpy as np
import torch
from matplotlib.axes import Axes
from omegaconf import DictConfig
from torch import Tensor, nn

from convexsnn import _checks, solve
from convexsnn.training.experiment import Experiment, Figures, Metrics
from convexsnn.training.experiments import boards
from convexsnn.training.experiments.boards import SIDE
from convexsnn.training.experiments.common import held_back, new_figure, real

_SHOWN = 5  # boards in the figure


def _without_repeats(puzzles: Tensor, test: int) -> Tensor:
    """The first place of each different puzzle that is not among the last ``test``."""
    _, kinds = puzzles.flatten(1).unique(dim=0, return_inverse=True)
    _, firsts = np.unique(kinds[:-test].numpy(), return_index=True)
    places = torch.from_numpy(np.sort(firsts))
    return places[~torch.isin(kinds[places], kinds[-test:])]


def _draw(ax: Axes, puzzle: Tensor, z: Tensor, solution: Tensor) -> None:
    strength, guess = z.max(-1)
    ax.imshow(strength.numpy(), cmap="Greens", vmin=0, vmax=2.5)
    for row, column in np.ndindex(SIDE, SIDE):
        digit = int(guess[row, column]) + 1
        given = bool(puzzle[row, column])
        colour = "crimson" if digit != solution[row, column] else "k" if given else "royalblue"
        weight = "bold" if given else "normal"
        ax.text(column, row, str(digit), ha="center", va="center", color=colour, weight=weight, size=15)
    for line in (ax.axhline, ax.axvline):
        line((SIDE - 1) / 2, color="k")
    ax.set(xticks=[], yticks=[])


class Sudoku(Experiment):
    monitor = "fit/error"

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        data = cfg.data
        _checks.count("data.puzzles", data.puzzles)
        _checks.number("data.test", data.test, positive=True)
        _checks.count("model.equalities", cfg.model.equalities)
        _checks.number("model.curvature", cfg.model.curvature, positive=True)
        self.layer = solve.LearnedQP(SIDE**3, cfg.model.equalities, cfg.model.curvature)
        self.model = nn.Sequential(nn.Flatten(-3), self.layer, nn.Unflatten(-1, (SIDE,) * 3))

        puzzles, solutions = boards.generate(data.puzzles) if data.path is None else boards.read(str(data.path))
        test = max(1, round(data.test * len(puzzles)))
        if test >= len(puzzles):
            raise ValueError(f"Holding back data.test leaves none of the {len(puzzles)} puzzles to train on")
        others = _without_repeats(puzzles, test)
        held, kept = (others[part] for part in held_back(len(others), validation=data.validation))
        self.x = real(boards.one_hot(puzzles[kept]))
        self.target = real(boards.one_hot(solutions[kept]))
        self.puzzles_validation = puzzles[held]
        self.solutions_validation = solutions[held]
        self.puzzles_test = puzzles[-test:]
        self.solutions_test = solutions[-test:]

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return nn.functional.mse_loss(self.model(x), target)

    def _attempt(self, puzzles: Tensor, solutions: Tensor) -> tuple[Tensor, Tensor]:
        """z, and which cells it gets right."""
        z = self.model(real(boards.one_hot(puzzles)))
        return z, (z.argmax(-1) + 1 == solutions).flatten(1)

    def validate(self) -> Metrics:
        z, right = self._attempt(self.puzzles_validation, self.solutions_validation)
        error = nn.functional.mse_loss(z, real(boards.one_hot(self.solutions_validation)))
        return {"fit/accuracy": float(right.all(1).float().mean()), "fit/error": float(error)}

    def test(self) -> tuple[Metrics, Figures]:
        z, right = self._attempt(self.puzzles_test, self.solutions_test)
        spikes = self.layer.solve(real(boards.one_hot(self.puzzles_test)).flatten(1)).steps
        metrics = {
            "test/accuracy": float(right.all(1).double().mean()),
            "test/cell_accuracy": float(right.double().mean()),
            "test/spikes_per_board": float(spikes.double().mean()),
        }
        shown = right.sum(1).argsort(stable=True)[:_SHOWN]
        figure, axes = new_figure(2.3 * len(shown), 2.8, 1, len(shown), squeeze=False)
        for ax, board in zip(axes.flat, shown, strict=True):
            _draw(ax, self.puzzles_test[board], z[board], self.solutions_test[board])
        figure.suptitle(
            f"The worst test boards: clues in black, mistakes in red. {metrics['test/accuracy']:.1%} are right."
        )
        return metrics, {"fit/boards": figure}
