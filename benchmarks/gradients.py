"""The layer against DAQP and against differentiable QP solvers, and the fused surrogate pass against autograd."""

import copy
import importlib.util
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import cvxpy
import moreau
import moreau.torch
import torch
import with_daqp
from common import race, race_in_loops, random_layer, relative, standings, start
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

import convexsnn as cs

Solver = Callable[[Tensor], Tensor]
OUR_TOLERANCES = (0.03, 0.02, 0.015, 0.01, 0.005)  # cheapest first, as are the next two
TOLERANCES = (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-6)
ITERATIONS = range(4, 21)
SIZES = ((256, 64, 8), (128, 300, 7), (128, 256, 64))  # (batch, N, M)


def with_cvxpylayers(layer: cs.ConvexSNN, **settings: object) -> Solver:
    N, M = layer.encoder.shape
    y, G, demand = cvxpy.Variable(M), cvxpy.Parameter((N, M)), cvxpy.Parameter(N)
    peer = CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y)), [G @ y >= demand]), [G, demand], [y])
    jobs = torch.get_num_threads()
    settings = {"n_jobs_forward": jobs, "n_jobs_backward": jobs, **settings}
    return lambda x: peer(layer.encoder, x @ layer.forward_weight.T - layer.threshold, solver_args=settings)[0]


def with_moreau(layer: cs.ConvexSNN, batch: int, tolerance: float) -> Solver:
    """Built once, with P and G shared by the batch. Its active-set method, which is the faster, needs the CPU."""
    (N, M), device = layer.encoder.shape, layer.threshold.device
    method: dict[str, Any] = {
        "solver": "active_set",
        "active_set_settings": moreau.ActiveSetSettings(primal_tol=tolerance),
    }
    if device.type == "cuda":
        tolerances = moreau.IPMSettings(tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
        method = {"solver": "ipm", "ipm_settings": tolerances}
    settings = moreau.Settings(device=device.type, batch_size=batch, max_iter=10_000, **method)
    diagonal, dense = (torch.arange(M + 1), torch.arange(M)), (M * torch.arange(N + 1), torch.arange(M).repeat(N))
    peer = moreau.torch.Solver(M, N, *diagonal, *dense, moreau.Cones(num_nonneg_cones=N), settings)
    P, q = torch.ones(M, device=device).double(), torch.zeros(batch, M, device=device).double()
    return lambda x: (
        peer.solve(P, -layer.encoder.double().flatten(), q, (layer.threshold - x @ layer.forward_weight.T).double()).x
    )


def with_qpth(layer: cs.ConvexSNN, iterations: int) -> Solver:
    """It averages a shared matrix's gradient over the batch, where the others sum it."""
    from qpth.qp import QPFunction

    solve = QPFunction(eps=1e-3, verbose=-1, maxIter=iterations, check_Q_spd=False)
    P = torch.eye(layer.out_features, dtype=torch.float64, device=layer.threshold.device)
    q, none = P.new_zeros(len(P)), P.new_empty(0)
    return lambda x: solve(
        P, q, -layer.encoder.double(), (layer.threshold - x @ layer.forward_weight.T).double(), none, none
    )


def with_spikes(layer: cs.ConvexSNN, tolerance: float | None, polish: bool = False) -> cs.ConvexSNN:
    layer = copy.deepcopy(layer)
    layer.tolerance, layer.polish = tolerance, polish
    return layer


def our_ladder(layer: cs.ConvexSNN) -> Iterable[Solver]:
    return (with_spikes(layer, tolerance) for tolerance in OUR_TOLERANCES)


def cheapest(ladder: Iterable[Solver], x: Tensor, truth: Tensor) -> Solver:
    """The first that is within 1% of the optimum."""
    return next(solver for solver in ladder if relative(solver(x), truth) <= 0.01)


def step(solver: Solver, x: Tensor) -> None:
    solver(x).square().sum().backward()


def encoder_gradient(layer: cs.ConvexSNN, solver: Solver, x: Tensor) -> Tensor:
    return torch.autograd.grad(solver(x).square().sum(), layer.raw_encoder)[0]


def _ladders(layer: cs.ConvexSNN, batch: int, slow: bool) -> dict[str, Iterable[Solver]]:
    ladders: dict[str, Iterable[Solver]] = {"convexsnn": our_ladder(layer)}
    if not slow:
        return {**ladders, "Moreau, active set": (with_moreau(layer, batch, tol) for tol in TOLERANCES)}
    ladders["cvxpylayers, SCS"] = (with_cvxpylayers(layer, eps=eps) for eps in (1e-1, 3e-2, 1e-2, 1e-3, 1e-4))
    ladders["cvxpylayers, Clarabel"] = [with_cvxpylayers(layer, solve_method="Clarabel")]
    if importlib.util.find_spec("qpth"):
        ladders["qpth"] = (with_qpth(layer, iterations) for iterations in ITERATIONS)
    return ladders


def _against(slow: bool) -> None:
    """Every solver takes the cheapest of its settings that is within 1% of the optimum."""
    for batch, N, M in SIZES:
        layer, x = random_layer(N, M), torch.randn(batch, 4, requires_grad=True)
        truth = layer.optimum(x).detach()
        solvers = {name: cheapest(ladder, x, truth) for name, ladder in _ladders(layer, batch, slow).items()}
        solvers["convexsnn, polished"] = with_spikes(layer, None, polish=True)
        runners = {name: partial(step, solver, x) for name, solver in solvers.items()}
        errors = {name: relative(solver(x), truth) for name, solver in solvers.items()}
        exact = encoder_gradient(layer, layer.optimum, x)
        weights = {name: solver if isinstance(solver, cs.ConvexSNN) else layer for name, solver in solvers.items()}
        off = {name: relative(encoder_gradient(weights[name], solver, x), exact) for name, solver in solvers.items()}
        title = f"Implicit gradient, (batch, N, M) = {batch, N, M}"
        standings(f"{title}, a call a turn", race(runners, 15, 8), error=errors, error_of_the_encoders_gradient=off)
        if not slow:
            standings(f"{title}, in a loop", race_in_loops(runners, calls=8, rounds=8))


def by_daqp(layer: cs.ConvexSNN, x: Tensor) -> Tensor:
    demands = (x @ layer.forward_weight.T - layer.threshold).double().numpy()
    return torch.from_numpy(with_daqp.shortest(layer.encoder.double().numpy(), demands))


@torch.no_grad()
def _against_daqp(title: str, layer: cs.ConvexSNN, ours: Any, x: Tensor) -> None:
    solvers: dict[str, Solver] = {f"convexsnn, tolerance={ours.tolerance}": ours, "DAQP": partial(by_daqp, layer)}
    times = race_in_loops({name: partial(solver, x) for name, solver in solvers.items()}, calls=8, rounds=40)
    errors = {name: relative(solver(x), layer.optimum(x)) for name, solver in solvers.items()}
    standings(f"{title}, (batch, N, M) = {len(x), *layer.encoder.shape}", times, error=errors)


def forward() -> None:
    """DAQP is the fastest peer, but has no gradient."""
    for batch, N, M in SIZES:
        layer, x = random_layer(N, M), torch.randn(batch, 4)
        _against_daqp("The forward pass within 1%", layer, cheapest(our_ladder(layer), x, layer.optimum(x)), x)


def polished() -> None:
    for batch, N, M in SIZES:
        layer, x = random_layer(N, M).double(), torch.randn(batch, 4).double()
        ours = with_spikes(layer, None, polish=True)
        _against_daqp("The exact forward pass", layer, ours, x)
        off = relative(encoder_gradient(ours, ours, x), encoder_gradient(layer, layer.optimum, x))
        print(f"\nThe encoder's gradient is off by {off:.1e}.")


def implicit() -> None:
    _against(slow=False)


def slower_peers() -> None:
    _against(slow=True)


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
    start(__doc__, forward, polished, implicit, slower_peers, surrogate)
