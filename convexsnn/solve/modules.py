"""Torch modules whose forward pass is a solve. ``convexsnn.save`` can store them."""

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.errors import UnsolvedError
from convexsnn.solve._transforms import on_host_if_narrow, transformable
from convexsnn.solve.prepared import qp
from convexsnn.solve.problems.lasso import lasso
from convexsnn.solve.solution import Solution


def solved(solution: Solution) -> Solution:
    if solution.status.any():
        raise UnsolvedError(f"The layer's problem was not solved: {solution.message}.")
    return solution


class LearnedQP(nn.Module):
    """``argmin curvature/2 ‖z‖² - x·z`` with ``Az = Az₀`` and z ≥ 0, as in OptNet (Amos and Kolter, 2017).

    A and z₀ > 0 are trained, as the parameters ``weight`` and ``log_start``. So the problem is always feasible.
    """

    def __init__(self, features: int, equalities: int, curvature: float = 0.1) -> None:
        super().__init__()
        _checks.count("features", features)
        _checks.count("equalities", equalities)
        _checks.number("curvature", curvature, positive=True)
        self.features = features
        self.equalities = equalities
        self.curvature = curvature
        self.weight = nn.Parameter(torch.rand(equalities, features))
        self.log_start = nn.Parameter(torch.zeros(features))

    def forward(self, x: Tensor) -> Tensor:
        """``(*, features)`` to z, of the same shape."""
        return self.solve(x).x.to(_checks.promoted(x.dtype, self.weight.dtype))

    def solve(self, x: Tensor) -> Solution:
        """The whole solution, in float64 if the device has it."""
        _checks.real_input("x", x, self.features, self.weight.device)
        return self._solve(self.weight, self.log_start, x)

    @transformable(x=1)
    @on_host_if_narrow
    def _solve(self, weight: Tensor, log_start: Tensor, x: Tensor) -> Solution:
        _checks.finite(x=x)
        A = weight.double()
        b = A @ log_start.double().exp()
        identity = torch.eye(self.features).to(A)
        lower, upper = (nn.functional.pad(b, (0, self.features), value=bound) for bound in (0.0, torch.inf))
        rows = torch.cat([A, identity])
        return solved(qp(self.curvature * identity, -x.double(), rows, lower, upper, slide=True, differentiable=True))


class SparseCoder(nn.Module):
    """``argmin ½‖x - code @ atoms‖² + l1‖code‖₁``, with atoms of unit length that are trained."""

    def __init__(self, features: int, num_atoms: int, l1: float) -> None:
        super().__init__()
        _checks.count("features", features)
        _checks.count("num_atoms", num_atoms)
        _checks.number("l1", l1, positive=True)
        self.features = features
        self.num_atoms = num_atoms
        self.l1 = l1
        self.raw_atoms = nn.Parameter(nn.functional.normalize(torch.randn(num_atoms, features), dim=1))

    @property
    def atoms(self) -> Tensor:
        """``(num_atoms, features)``, derived from the parameter ``raw_atoms``."""
        return nn.functional.normalize(self.raw_atoms, dim=1)

    def forward(self, x: Tensor) -> Tensor:
        """``(*, features)`` to the codes, ``(*, num_atoms)``."""
        return self.solve(x).x.to(_checks.promoted(x.dtype, self.raw_atoms.dtype))

    def solve(self, x: Tensor) -> Solution:
        """The whole solution, as for ``LearnedQP``. Its ``objective`` is the loss that learns a dictionary."""
        _checks.real_input("x", x, self.features, self.raw_atoms.device)
        return self._solve(self.atoms, x)

    @transformable(x=1)
    @on_host_if_narrow
    def _solve(self, atoms: Tensor, x: Tensor) -> Solution:
        _checks.finite(x=x)
        return solved(lasso(atoms.double().T, x.double(), self.l1, slide=True, differentiable=True))
