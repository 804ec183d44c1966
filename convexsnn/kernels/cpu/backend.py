"""This back end's kernels, as ``contract.Backend`` asks for them."""

from convexsnn.kernels.cells.cpu.population import population, population_backward
from convexsnn.kernels.convex.cpu.boundary import boundary_step, boundary_sums
from convexsnn.kernels.convex.cpu.implicit import implicit
from convexsnn.kernels.convex.cpu.pairs import pair_trial
from convexsnn.kernels.convex.cpu.ramp import ramp
from convexsnn.kernels.convex.cpu.steps import steps
from convexsnn.kernels.convex.cpu.steps_backward import steps_backward
from convexsnn.kernels.convex.cpu.trial import layer_trial, trial
from convexsnn.kernels.solvers.cpu.chou import chou
from convexsnn.kernels.solvers.cpu.lca import lca
from convexsnn.kernels.solvers.cpu.sites import sites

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
