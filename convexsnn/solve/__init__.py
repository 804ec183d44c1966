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

import sys

from convexsnn.solve.convolutional import conv_lasso
from convexsnn.solve.cvxpy_layer import CvxpyLayer
from convexsnn.solve.least_squares import lstsq
from convexsnn.solve.modules import LearnedQP, SparseCoder
from convexsnn.solve.papers import chou, lca
from convexsnn.solve.papers.chou import ChouRun, IdealRun, Theorem, chou_network, ideal_network, least_squares_theorem
from convexsnn.solve.papers.lca import LCARun, analog_lca, spiking_lca
from convexsnn.solve.prepared import PreparedQP
from convexsnn.solve.pursuit import basis_pursuit
from convexsnn.solve.quadratic import lp, qp
from convexsnn.solve.solution import Recording, Solution, Status
from convexsnn.solve.sparse import lasso, nnls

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

# Users' pickles and imports may name these classes by the modules solve.chou and solve.lca.
sys.modules[f"{__name__}.chou"] = chou
sys.modules[f"{__name__}.lca"] = lca
