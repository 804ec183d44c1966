"""4 × 4 Sudoku as digits ``(boards, 4, 4)`` from 1 to 4, with 0 for a blank."""

import itertools
import zipfile
import zlib

import numpy as np
import torch
from torch import Tensor, nn

SIDE = 4
_NAMES = ("puzzles", "solutions")


def one_hot(digits: Tensor) -> Tensor:
    """``(boards, row, column, digit)``, all zero at a blank."""
    return nn.functional.one_hot(digits, SIDE + 1)[..., 1:]


def _all_solutions() -> Tensor:
    rows = torch.tensor(list(itertools.permutations(range(1, SIDE + 1))))
    boards = rows[torch.cartesian_prod(*[torch.arange(len(rows))] * SIDE)]
    boxes = boards.reshape(-1, 2, 2, 2, 2).transpose(2, 3).reshape(-1, SIDE, SIDE)
    groups = torch.cat([boards.mT, boxes], dim=1)
    return boards[((1 << groups).sum(2) == (1 << rows[0]).sum()).all(1)]  # each group has each digit's bit once


def generate(count: int) -> tuple[Tensor, Tensor]:
    """Puzzles and their solutions. Clues are taken away at random, for as long as just one solution is left."""
    known = _all_solutions().flatten(1)
    each = torch.arange(count)
    solutions = known[torch.randint(len(known), (count,))]
    puzzles = solutions.clone()
    clashes = (solutions[:, None] != known).sum(2)
    for cell in torch.rand(count, SIDE**2).argsort(1).T:
        without = clashes - (solutions[each, cell, None] != known.T[cell]).long()
        spare = (without == 0).sum(1) == 1
        clashes[spare] = without[spare]
        puzzles[each[spare], cell[spare]] = 0
    return puzzles.reshape(-1, SIDE, SIDE), solutions.reshape(-1, SIDE, SIDE)


def _digits(name: str, array: np.ndarray) -> Tensor:
    if array.dtype.kind not in "biuf" or array.shape[1:] not in ((SIDE,) * 2, (SIDE,) * 3):
        raise ValueError(
            f"{name} must be one-hot (boards, 4, 4, 4) or digits (boards, 4, 4), got {array.dtype} {array.shape}"
        )
    if array.ndim == 4:
        if not np.isin(array, (0, 1)).all() or (array.sum(-1) > 1).any():
            raise ValueError(f"{name} is not one-hot: each cell must hold zeros and at most one 1")
        array = array @ np.arange(1, SIDE + 1)
    if not np.isin(array, np.arange(SIDE + 1)).all():
        raise ValueError(f"{name} must hold the digits 1 to 4, and 0 for a blank")
    return torch.from_numpy(array.astype(np.int64))


def read(path: str) -> tuple[Tensor, Tensor]:
    """The arrays ``puzzles`` and ``solutions`` of a ``.npz`` file."""
    try:
        with np.load(path) as file:
            arrays = {name: file[name] for name in _NAMES if name in file}
            held = ", ".join(file) or "nothing"
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        cause = error if isinstance(error, OSError) else "it is damaged, or of another kind"
        raise ValueError(f"data.path must be a .npz file with puzzles and solutions: {cause}") from None
    if len(arrays) < len(_NAMES):
        raise ValueError(f"data.path must hold the arrays puzzles and solutions, but {path} holds {held}")
    puzzles, solutions = (_digits(f"{path}: {name}", array) for name, array in arrays.items())
    if len(puzzles) != len(solutions):
        raise ValueError(f"{path} has {len(puzzles)} puzzles, but {len(solutions)} solutions")
    faults = {"has a blank": solutions == 0, "contradicts its puzzle": (puzzles != 0) & (puzzles != solutions)}
    for fault, cells in faults.items():
        if cells.any():
            raise ValueError(f"{path}: solution {int(cells.flatten(1).any(1).nonzero()[0])} {fault}")
    return puzzles, solutions
