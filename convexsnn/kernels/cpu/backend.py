"""This back end's kernels, as ``contract.Backend`` asks for them."""

from convexsnn.kernels.cpu.boundary import boundary_step, boundary_sums
from convexsnn.kernels.cpu.chou import chou
from convexsnn.kernels.cpu.implicit import implicit
from convexsnn.kernels.cpu.lca import lca
from convexsnn.kernels.cpu.lif import lif
from convexsnn.kernels.cpu.lif_backward import lif_backward
from convexsnn.kernels.cpu.pairs import pair_trial
from convexsnn.kernels.cpu.ramp import ramp
from convexsnn.kernels.cpu.sites import sites
from convexsnn.kernels.cpu.steps import steps
from convexsnn.kernels.cpu.steps_backward import steps_backward
from convexsnn.kernels.cpu.trial import layer_trial, trial

__all__ = [
    "boundary_step",
    "boundary_sums",
    "chou",
    "implicit",
    "layer_trial",
    "lca",
    "lif",
    "lif_backward",
    "pair_trial",
    "ramp",
    "sites",
    "steps",
    "steps_backward",
    "trial",
]
