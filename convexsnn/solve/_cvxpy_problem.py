"""A parametrised CVXPY problem as a quadratic program whose data are linear in the parameters.

CVXPY gives it as: minimise ½xᵀPx + qᵀx, where the first rows of Ax + b are 0 and the others at least 0. It stores each
of P, (q, offset) and (A, b) as a sparse matrix, which takes the parameters' entries to theirs, column by column.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy
import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from convexsnn.solve import _inputs as inputs

_CONES = {"soc": "a second-order cone", "exp": "an exponential cone", "psd": "a semidefinite cone"}
_CONES |= dict.fromkeys(("p3d", "pnd"), "a power cone")


class Affine(NamedTuple):
    """An array whose entries are linear in the parameters' entries, plus a constant."""

    constant: Tensor
    terms: dict[
        int, tuple[Tensor, Tensor, Tensor]
    ]  # for a parameter: the entries that it adds to, its own, the factors

    def at(self, values: Sequence[Tensor]) -> Tensor:
        """For each parameter as ``(*, entries)``. It has a batch's axes only if a parameter that it reads has them."""
        total = self.constant.flatten().to(values[0].device if values else "cpu")
        for parameter, term in self.terms.items():
            into, source, factor = (part.to(total.device) for part in term)
            value = values[parameter]
            total = total + value.new_zeros(*value.shape[:-1], total.shape[-1]).index_add(
                -1, into, value[..., source] * factor
            )
        return total.reshape(*total.shape[:-1], *self.constant.shape)


class Reduced(NamedTuple):
    P: Affine | None
    q: Affine
    A: Affine
    b: Affine
    equalities: int
    places: list[Tensor]  # of each variable's entries in x, after a leading 0 for those that are fixed at zero


def _check(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> None:
    if not isinstance(problem, cvxpy.Problem):
        raise ValueError(f"problem must be a cvxpy.Problem, got {type(problem).__name__}")
    if sorted(map(id, parameters)) != sorted(map(id, problem.parameters())):
        names = ", ".join(leaf.name() for leaf in problem.parameters()) or "none"
        raise ValueError(f"parameters must list each of the problem's parameters once: {names}")
    if not variables or not set(map(id, variables)) <= set(map(id, problem.variables())):
        raise ValueError("variables must list at least one variable, and only those of the problem")
    for leaf in (*parameters, *problem.variables()):
        if leaf.is_complex() or leaf.attributes["boolean"] or leaf.attributes["integer"]:
            raise ValueError(f"{leaf.name()} must be real and continuous, not complex, boolean or integer")
    if not problem.is_dcp():
        raise ValueError("problem must be convex by CVXPY's rules (DCP)")


def _canonical(problem: Any) -> tuple[Any, Any]:
    """The parametrised program, and the reductions that led to it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too many parameters")  # its advice is for solving only once
        try:
            data, chain, _ = problem.get_problem_data(cvxpy.CLARABEL, enforce_dpp=True)
        except cvxpy.error.DPPError:
            raise ValueError("problem must be affine in its parameters by CVXPY's rules (DPP)") from None
    program = data[cvxpy.settings.PARAM_PROB]
    if cones := dict.fromkeys(name for kind, name in _CONES.items() if getattr(program.cone_dims, kind)):
        raise ValueError(f"problem must reduce to a QP or an LP, but it needs {' and '.join(cones)}: use cvxpylayers")
    return program, chain


def _numbered(shape: tuple[int, ...], first: int = 0) -> Any:
    return np.arange(first, first + int(np.prod(shape)), dtype=float).reshape(shape)


def _dense(value: Any) -> Any:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value)


def _columns(program: Any, chain: Any, parameters: Sequence[Any]) -> tuple[Any, Any]:
    """For each column of CVXPY's matrices, its parameter and that one's entry. The constant's parameter is -1.

    The reductions may rename a parameter, and drop entries of it. Sending numbered entries through them tells how.
    """
    owner, entry = np.full((2, program.total_param_size + 1), -1)
    for place, parameter in enumerate(parameters):
        reduced = {parameter.id: _numbered(parameter.shape)}
        for reduction in chain.reductions:
            reduced = reduction.param_forward(reduced)
        for key, entries in reduced.items():
            if (first := program.param_id_to_col.get(key)) is not None:
                entries = _dense(entries).flatten("F")
                owner[first : first + len(entries)], entry[first : first + len(entries)] = place, entries
    return owner, entry


def _places(program: Any, chain: Any, variables: Sequence[Any]) -> list[Tensor]:
    """Likewise for the variables, through the reductions backward."""
    found = {}
    for key, first in program.var_id_to_col.items():
        shape = program.id_to_var[key].shape
        found[key] = _numbered(shape[::-1], first + 1).T
    for reduction in reversed(chain.reductions):
        found = reduction.var_forward(found)
    return [torch.tensor(_dense(found[variable.id]).reshape(variable.shape)).long() for variable in variables]


def _affine(matrix: Any, shape: tuple[int, ...], owner: Any, entry: Any) -> Affine:
    """``matrix`` has a row for each entry of an array of that shape, column by column."""
    found = scipy.sparse.coo_array(matrix)
    found.sum_duplicates()
    into: Any = np.ravel_multi_index(np.unravel_index(found.row, shape, order="F"), shape) if found.nnz else found.row
    owners, constant = owner[found.col], np.zeros(shape)
    constant.flat[into[owners < 0]] = found.data[owners < 0]
    terms = {}
    for parameter in np.unique(owners[owners >= 0]).tolist():
        own = owners == parameter
        terms[parameter] = torch.tensor(into[own]), torch.tensor(entry[found.col[own]]), torch.tensor(found.data[own])
    return Affine(torch.from_numpy(constant), terms)


def reduced(problem: Any, parameters: Sequence[Any], variables: Sequence[Any]) -> Reduced:
    _check(problem, parameters, variables)
    program, chain = _canonical(problem)
    n, m = program.x.size, program.constr_size
    inputs.check_size("The problem, as CVXPY reduces it,", n + m, n)
    columns = _columns(program, chain, parameters)
    rows = scipy.sparse.csr_array(program.A if m else (0, program.total_param_size + 1))
    curved = program.P is not None and program.P.nnz
    return Reduced(
        _affine(program.P, (n, n), *columns) if curved else None,
        _affine(scipy.sparse.csr_array(program.q)[:n], (n,), *columns),
        _affine(rows[: m * n], (m, n), *columns),
        _affine(rows[m * n :], (m,), *columns),
        program.cone_dims.zero,
        _places(program, chain, variables),
    )
