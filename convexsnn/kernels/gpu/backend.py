"""This back end's kernels, as ``contract.Backend`` asks for them."""

from convexsnn.kernels.cells.gpu.backward import population_backward
from convexsnn.kernels.cells.gpu.forward import population
from convexsnn.kernels.convex.gpu.implicit import implicit
from convexsnn.kernels.convex.gpu.pairs import pair_trial
from convexsnn.kernels.convex.gpu.ramp import ramp
from convexsnn.kernels.convex.gpu.steps import steps
from convexsnn.kernels.convex.gpu.steps_backward import steps_backward
from convexsnn.kernels.convex.gpu.trial import layer_trial, trial
from convexsnn.kernels.convex.reference.boundary import boundary_step, boundary_sums
from convexsnn.kernels.solvers.gpu.chou import chou
from convexsnn.kernels.solvers.gpu.lca import lca
from convexsnn.kernels.solvers.gpu.sites import sites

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
