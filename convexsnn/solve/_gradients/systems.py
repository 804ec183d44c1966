"""The adjoints' linear systems, which differ in size between items and may be singular."""

from collections.abc import Iterator

import torch
from torch import Tensor

from convexsnn.solve._engine.dense import BLOCK_ENTRIES
from convexsnn.solve._engine.inputs import largest

_RIDGE = 1e-10  # keeps a system with entries of about 1 regular
_REFINEMENTS = 3  # which remove the ridge's bias
_SOLVED = 1e-9  # of the right-hand side, for what a solution may miss it by
RANK = 1e-13  # of the largest singular value, below which a direction is taken for flat


def chosen(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's true places, padded to the same number; and 1 for those that are not padding."""
    inside, index = mask.double().topk(int(mask.sum(1).max()), dim=1)
    return index, inside


def blocks(items: int, entries: int, device: torch.device) -> Iterator[Tensor]:
    """Items to take at once, if each needs so many numbers."""
    yield from torch.arange(items, device=device).split(max(1, BLOCK_ENTRIES // 4 // max(entries, 1)))


def solve_symmetric(system: Tensor, wanted: Tensor, definite: int) -> Tensor:
    """The first ``definite`` rows and columns are positive semidefinite, and the rest negative semidefinite.

    Where there is no solution, the derivative does not exist in some direction. That direction is left out.
    """
    ridge = system.new_full(system.shape[-1:], _RIDGE)
    wanted = wanted[..., None]
    ridge[definite:] *= -1
    factor, pivots, _ = torch.linalg.lu_factor_ex(system + ridge.diag())
    found = torch.zeros_like(wanted)
    missed = wanted
    for _ in range(_REFINEMENTS):
        found += torch.linalg.lu_solve(factor, pivots, missed)
        missed = wanted - system @ found
    if (failed := ~(largest(missed[..., 0]) <= _SOLVED * largest(wanted[..., 0]))).any():
        found[failed] = torch.linalg.pinv(system[failed], rtol=RANK, hermitian=True) @ wanted[failed]
    return found[..., 0]
