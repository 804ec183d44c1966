"""A CVXPY problem as a torch module."""

import importlib.util
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from convexsnn import _checks
from convexsnn.solve import _inputs as inputs
from convexsnn.solve._transforms import transformable
from convexsnn.solve.modules import solved
from convexsnn.solve.prepared import qp
from convexsnn.solve.solution import Solution

_OPTIONS = ("tol", "raw_tol", "max_steps", "polish", "slide", "backend")


def _checked(solver_args: Mapping[str, Any] | None) -> dict[str, Any]:
    for name in solver_args or ():
        _checks.choice("each key of solver_args", name, _OPTIONS)
    return dict(solver_args or {})


class _Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    sign: int  # that it was declared to have, or 0
    symmetric: bool

    def entries(self, value: Tensor) -> Tensor:
        """``(*, entries)``, in float64."""
        name, shape = self.name, self.shape
        if not isinstance(value, Tensor) or value.is_complex():
            raise ValueError(f"{name} must be a real tensor, got {getattr(value, 'dtype', type(value).__name__)}")
        batch = value.shape[: max(value.dim() - len(shape), 0)]
        if value.shape != (*batch, *shape):
            raise ValueError(f"{name} must have shape ({', '.join(map(str, ('*', *shape)))}), got {tuple(value.shape)}")
        value = value if _checks.widest_dtype(value.device) == torch.float64 else value.cpu()
        return value.double().reshape(*batch, value.shape[len(batch) :].numel())

    def checked(self, entries: Tensor) -> Tensor:
        """CVXPY's reduction relies on the sign, and reads only one triangle of a symmetric matrix."""
        _checks.finite(**{self.name: entries})
        if (self.sign * entries < 0).any():
            raise ValueError(f"{self.name} must be {'non-negative' if self.sign > 0 else 'non-positive'}, as declared")
        return (entries + entries.unflatten(-1, self.shape).mT.flatten(-2)) / 2 if self.symmetric else entries


class CvxpyLayer(nn.Module):
    """Maps the values of a problem's parameters to those of its variables, with gradients, as cvxpylayers does.

    CVXPY must be able to reduce the problem to a QP or an LP. ``qp`` then solves that, in float64 and with
    ``slide=True``: spikes choose the constraints, and linear algebra computes their multipliers. It needs the extra
    ``convexsnn[cvxpy]``.

    Args:
        problem: a ``cvxpy.Problem`` that follows the rules for parameters (DPP).
        parameters: all of the problem's, in the order in which a call takes their values.
        variables: those whose values a call returns.
        solver_args: any of ``qp``'s tol, raw_tol, max_steps, polish, slide and backend.
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        if importlib.util.find_spec("cvxpy") is None:
            raise ImportError("CvxpyLayer needs the package cvxpy, which the extra convexsnn[cvxpy] has")
        from convexsnn.solve._cvxpy_problem import reduced

        super().__init__()
        self.solver_args = _checked(solver_args)
        parameters, variables = list(parameters), list(variables)
        self._program = reduced(problem, parameters, variables)
        self._leaves = [
            _Parameter(
                leaf.name(), leaf.shape, leaf.is_nonneg() - leaf.is_nonpos(), leaf.ndim == 2 and leaf.is_symmetric()
            )
            for leaf in parameters
        ]

    def forward(self, *values: Tensor, solver_args: Mapping[str, Any] | None = None) -> tuple[Tensor, ...]:
        """The values may have batch axes, which broadcast. Raises ``UnsolvedError`` unless all items are solved."""
        if len(values) != len(self._leaves):
            names = ", ".join(leaf.name for leaf in self._leaves)
            raise ValueError(f"The layer takes a tensor for each of its parameters ({names}), got {len(values)}")
        entries = {f"value{k}": leaf.entries(values[k]) for k, leaf in enumerate(self._leaves)}
        solve = transformable(**dict.fromkeys(entries, 1))(self._solve)
        x = solve(self.solver_args | _checked(solver_args), **entries).x
        x = nn.functional.pad(x, (1, 0))
        if values:
            x = x.to(_checks.working_dtype(*values)).to(values[0].device)
        return tuple(x[..., places.to(x.device)] for places in self._program.places)

    def _solve(self, options: dict[str, Any], **entries: Tensor) -> Solution:
        values, program = list(entries.values()), self._program
        batch = inputs.batch_shape(
            **{leaf.name: value.shape[:-1] for leaf, value in zip(self._leaves, values, strict=True)}
        )
        values = [leaf.checked(value) for leaf, value in zip(self._leaves, values, strict=True)]
        P = None if program.P is None else program.P.at(values)
        q, A, lower = program.q.at(values).expand(*batch, -1), program.A.at(values), -program.b.at(values)
        is_equality = torch.arange(lower.shape[-1], device=lower.device) < program.equalities
        upper = torch.where(is_equality, lower, torch.inf)
        options = {"slide": options.get("polish", True), **options}
        return solved(qp(P, q, A, lower, upper, differentiable=True, **options))
