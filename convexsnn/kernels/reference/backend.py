"""This back end's kernels, as ``contract.Backend`` asks for them."""

from convexsnn.kernels.cells.reference import population, population_backward
from convexsnn.kernels.convex.reference.boundary import boundary_step, boundary_sums
from convexsnn.kernels.convex.reference.implicit import implicit
from convexsnn.kernels.convex.reference.pairs import pair_trial
from convexsnn.kernels.convex.reference.ramp import ramp
from convexsnn.kernels.convex.reference.steps import steps
from convexsnn.kernels.convex.reference.steps_backward import steps_backward
from convexsnn.kernels.convex.reference.trial import layer_trial, trial
from convexsnn.kernels.solvers.reference.chou import chou
from convexsnn.kernels.solvers.reference.lca import lca
from convexsnn.kernels.solvers.reference.sites import sites

__all__ = [
    "boundary_step",
    "boundary_sums",
    "chou",
    "implicit",
    "layer_trial",
    "lca",
    "pair_trial",
    "population",
    "population_backward",
    "ramp",
    "sites",
    "steps",
    "steps_backward",
    "trial",
]
