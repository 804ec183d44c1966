"""This back end's kernels, as ``contract.Backend`` asks for them."""

from convexsnn.kernels.gpu.chou import chou
from convexsnn.kernels.gpu.implicit import implicit
from convexsnn.kernels.gpu.lca import lca
from convexsnn.kernels.gpu.lif import lif
from convexsnn.kernels.gpu.lif_backward import lif_backward
from convexsnn.kernels.gpu.pairs import pair_trial
from convexsnn.kernels.gpu.ramp import ramp
from convexsnn.kernels.gpu.sites import sites
from convexsnn.kernels.gpu.steps import steps
from convexsnn.kernels.gpu.steps_backward import steps_backward
from convexsnn.kernels.gpu.trial import layer_trial, trial
from convexsnn.kernels.reference.boundary import boundary_step, boundary_sums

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
