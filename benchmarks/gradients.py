"""Forward plus backward against differentiable QP solvers, and the fused surrogate pass against autograd."""

import copy
import importlib.util
from collections.abc import Callable
from functools import partial

import cvxpy
import moreau
import moreau.torch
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


def with_moreau(layer: cs.ConvexSNN, batch: int, tolerance: float) -> Solver:
    """The active-set method, built once, with P and G shared by the batch."""
    N, M = layer.encoder.shape
    method = moreau.ActiveSetSettings(primal_tol=tolerance)
    settings = moreau.Settings(
        solver="active_set", device="cpu", batch_size=batch, max_iter=10_000, active_set_settings=method
    )
    diagonal, dense = (torch.arange(M + 1), torch.arange(M)), (M * torch.arange(N + 1), torch.arange(M).repeat(N))
    peer = moreau.torch.Solver(M, N, *diagonal, *dense, moreau.Cones(num_nonneg_cones=N), settings)
    P, q = torch.ones(M).double(), torch.zeros(batch, M).double()
    return lambda x: (
        peer.solve(P, -layer.encoder.double().flatten(), q, (layer.threshold - x @ layer.forward_weight.T).double()).x
    )


def with_qpth(layer: cs.ConvexSNN, iterations: int) -> Solver:
    from qpth.qp import QPFunction

    solve, none = QPFunction(eps=1e-3, verbose=-1, maxIter=iterations, check_Q_spd=False), torch.empty(0).double()
    P, q = torch.eye(layer.out_features).double(), torch.zeros(layer.out_features).double()
    return lambda x: solve(
        P, q, -layer.encoder.double(), (layer.threshold - x @ layer.forward_weight.T).double(), none, none
    )


def step(solver: Solver, x: Tensor) -> None:
    solver(x).square().sum().backward()


def encoder_gradient(layer: cs.ConvexSNN, solver: Solver, x: Tensor) -> Tensor:
    return torch.autograd.grad(solver(x).square().sum(), layer.raw_encoder)[0]


def implicit() -> None:
    """Every solver takes the cheapest of its settings that is within 1% of the optimum."""
    for batch, N, M in ((256, 64, 8), (128, 300, 7), (128, 256, 64)):
        layer, x = random_layer(N, M), torch.randn(batch, 4, requires_grad=True)
        truth = layer.optimum(x).detach()

        def spiking(jump: float, layer: cs.ConvexSNN = layer) -> Solver:
            layer = copy.deepcopy(layer)
            layer.jump, layer.settle, layer.duration = jump, 0.5, 1.5
            return layer

        ladders = {
            "convexsnn": map(spiking, (1.0, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02)),
            "Moreau, active set": (with_moreau(layer, batch, tol) for tol in (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-6)),
            "cvxpylayers, SCS": (with_cvxpylayers(layer, eps=eps) for eps in (1e-1, 3e-2, 1e-2, 1e-3, 1e-4)),
            "cvxpylayers, Clarabel": iter([with_cvxpylayers(layer, solve_method="Clarabel")]),
        }
        if importlib.util.find_spec("qpth"):
            ladders["qpth"] = (with_qpth(layer, iterations) for iterations in range(4, 21))
        solvers = {name: next(s for s in ladder if relative(s(x), truth) <= 0.01) for name, ladder in ladders.items()}
        times = race({name: partial(step, solver, x) for name, solver in solvers.items()}, 15, 8)
        errors = {name: relative(solver(x), truth) for name, solver in solvers.items()}
        exact = encoder_gradient(layer, layer.optimum, x)
        weights = {name: solver if isinstance(solver, cs.ConvexSNN) else layer for name, solver in solvers.items()}
        off = {name: relative(encoder_gradient(weights[name], solver, x), exact) for name, solver in solvers.items()}
        title = f"Implicit gradient, (batch, N, M) = {batch, N, M}"
        standings(title, times, error=errors, error_of_the_encoders_gradient=off)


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
