"""This back end's kernels, as ``contract.Backend`` asks for them."""

from convexsnn.kernels.reference.boundary import boundary_step, boundary_sums
from convexsnn.kernels.reference.chou import chou
from convexsnn.kernels.reference.implicit import implicit
from convexsnn.kernels.reference.lca import lca
from convexsnn.kernels.reference.lif import lif
from convexsnn.kernels.reference.lif_backward import lif_backward
from convexsnn.kernels.reference.pairs import pair_trial
from convexsnn.kernels.reference.ramp import ramp
from convexsnn.kernels.reference.sites import sites
from convexsnn.kernels.reference.steps import steps
from convexsnn.kernels.reference.steps_backward import steps_backward
from convexsnn.kernels.reference.trial import layer_trial, trial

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
