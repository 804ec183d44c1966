"""Forward plus backward against differentiable QP solvers, and the fused surrogate pass against autograd."""

import copy
import importlib.util
from collections.abc import Callable
from functools import partial

import cvxpy
import torch
from common import race, random_layer, relative, standings, start
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import convexsnn as cs

Solver = Callable[[Tensor], Tensor]


def with_cvxpylayers(layer: cs.ConvexSNN, **settings: object) -> Solver:
    N, M = layer.encoder.shape
    y, G, demand = cvxpy.Variable(M), cvxpy.Parameter((N, M)), cvxpy.Parameter(N)
    peer = CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y)), [G @ y >= demand]), [G, demand], [y])
    jobs = torch.get_num_threads()
    settings = {"n_jobs_forward": jobs, "n_jobs_backward": jobs, **settings}
    return lambda x: peer(layer.encoder, x @ layer.forward_weight.T - layer.threshold, solver_args=settings)[0]


def with_qpth(layer: cs.ConvexSNN, iterations: int) -> Solver:
    from qpth.qp import QPFunction

    solve, none = QPFunction(eps=1e-3, verbose=-1, maxIter=iterations, check_Q_spd=False), torch.empty(0).double()
    P, q = torch.eye(layer.out_features).double(), torch.zeros(layer.out_features).double()
    return lambda x: solve(
        P, q, -layer.encoder.double(), (layer.threshold - x @ layer.forward_weight.T).double(), none, none
    )


def step(solver: Solver, x: Tensor) -> None:
    solver(x).square().sum().backward()


def implicit() -> None:
    """Every solver takes the cheapest of its settings that is within 1% of the optimum."""
    for batch, N, M in ((256, 64, 8), (128, 300, 7)):
        layer, x = random_layer(N, M), torch.randn(batch, 4, requires_grad=True)
        truth = layer.optimum(x).detach()

        def spiking(jump: float, layer: cs.ConvexSNN = layer) -> Solver:
            layer = copy.deepcopy(layer)
            layer.jump, layer.settle, layer.duration = jump, 0.5, 1.5
            return layer

        ladders = {
            "convexsnn": map(spiking, (1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05)),
            "cvxpylayers, SCS": (with_cvxpylayers(layer, eps=eps) for eps in (1e-1, 3e-2, 1e-2, 1e-3, 1e-4)),
            "cvxpylayers, Clarabel": iter([with_cvxpylayers(layer, solve_method="Clarabel")]),
        }
        if importlib.util.find_spec("qpth"):
            ladders["qpth"] = (with_qpth(layer, iterations) for iterations in range(4, 21))
        solvers = {name: next(s for s in ladder if relative(s(x), truth) <= 0.01) for name, ladder in ladders.items()}
        times = race({name: partial(step, solver, x) for name, solver in solvers.items()}, 15, 8)
        errors = {name: relative(solver(x), truth) for name, solver in solvers.items()}
        standings(f"Implicit gradient, (batch, N, M) = {batch, N, M}", times, error=errors)


def surrogate() -> None:
    for batch, N, M in ((64, 50, 1), (32, 64, 8), (32, 300, 7)):
        fused, x = random_layer(N, M, gradient="surrogate", duration=1.0, settle=0.5), torch.randn(batch, 4)
        reference = copy.deepcopy(fused)
        reference.backend = "reference"
        times = race(
            {"fused": partial(step, fused, x), "autograd through the reference": partial(step, reference, x)}, 5
        )
        standings(f"Surrogate gradient over 1,000 steps, (batch, N, M) = {batch, N, M}", times)


if __name__ == "__main__":
    start(__doc__, implicit, surrogate)
