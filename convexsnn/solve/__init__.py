"""Convex problems solved by spikes.

Every solver takes tensors, arrays, lists or data frames, with leading batch axes. They share these options:

* ``tol``: the relative KKT residual or duality gap that counts as optimal: 1e-6, or 1e-4 in float32.
* ``raw_tol``: how near the spikes alone must come for a polished answer to count, unless they stall.
* ``max_steps``: each item's budget, in spikes; for ``lstsq``, in time steps. The default shrinks with the size.
* ``polish``: whether to finish by solving the linear system on the neurons that fired, and to slide on a stall.
* ``slide``: slide from the first stage on, which is the fastest way to the answer.
* ``differentiable``: let ``x``, ``objective`` and ``dual`` carry gradients to the data.
* ``record``: keep the spikes and the convergence in ``Solution.recording``.
* ``backend``: as for ``ConvexSNN``.
"""

from convexsnn.solve import _former_names
from convexsnn.solve.cvxpy_layer import CvxpyLayer
from convexsnn.solve.modules import LearnedQP, SparseCoder
from convexsnn.solve.papers.chou import ChouRun, IdealRun, Theorem, chou_network, ideal_network, least_squares_theorem
from convexsnn.solve.papers.lca import LCARun, analog_lca, spiking_lca
from convexsnn.solve.prepared import PreparedQP, lp, qp
from convexsnn.solve.problems.convolution import conv_lasso
from convexsnn.solve.problems.lasso import lasso, nnls
from convexsnn.solve.problems.least_squares import lstsq
from convexsnn.solve.problems.pursuit import basis_pursuit
from convexsnn.solve.solution import Recording, Solution, Status

__all__ = [
    "ChouRun",
    "CvxpyLayer",
    "IdealRun",
    "LCARun",
    "LearnedQP",
    "PreparedQP",
    "Recording",
    "Solution",
    "SparseCoder",
    "Status",
    "Theorem",
    "analog_lca",
    "basis_pursuit",
    "chou_network",
    "conv_lasso",
    "ideal_network",
    "lasso",
    "least_squares_theorem",
    "lp",
    "lstsq",
    "nnls",
    "qp",
    "spiking_lca",
]

_former_names.register()
