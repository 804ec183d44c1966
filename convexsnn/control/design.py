"""From a linear model and its noise to the network that filters or controls it."""

from typing import Any, NamedTuple

import numpy as np
import torch

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.control.controller import Controller
from convexsnn.layers import DynamicSNN
from convexsnn.layers.dynamic import discretised

# In standard deviations of the ideal filter's own error, to whose variance the spikes then add about 0.5%.
_JUMP = 0.25
_LEAK = 0.1  # an estimate may rest thousands of jumps from 0, and holding it there takes leak spikes a second for each
_ROUNDING = 1e-6  # of a matrix's largest entry: how far float32 may leave it from symmetric and semidefinite


def matrix(name: str, value: Any, rows: int | str, columns: int | str) -> Array:
    tensor = _checks.as_tensor(name, value).cpu().double()
    _checks.shape(name, tensor, rows, columns)
    _checks.finite(**{name: tensor})
    if not tensor.numel():
        raise ValueError(f"{name} must not be empty")
    return tensor.numpy().copy()


def system(A: Any, B: Any) -> tuple[Array, Array]:
    size = len(matrix("A", A, "M", "M"))
    return matrix("A", A, size, size), matrix("B", B, size, "U")


def quadratic_form(name: str, value: Any, size: int, *, definite: bool) -> Array:
    """A covariance or a cost, from a matrix, its diagonal, or one number for the whole diagonal."""
    given = _checks.as_tensor(name, value).cpu()
    form = matrix(name, given if given.dim() > 1 else (given if given.dim() else given.expand(size)).diag(), size, size)
    if np.abs(form - form.T).max() > _ROUNDING * np.abs(form).max():
        raise ValueError(f"{name} must be symmetric")
    form = (form + form.T) / 2
    lowest = np.linalg.eigvalsh(form)[0]
    if lowest < -_ROUNDING * np.abs(form).max() or (definite and lowest <= 0):
        kind = "definite" if definite else "semidefinite"
        raise ValueError(f"{name} must be positive {kind}, but it has the eigenvalue {lowest:.3g}")
    return form


def _riccati(A: Array, B: Array, Q: Array, R: Array, failure: str) -> tuple[Array, Array]:
    """The solution, and the gain K with which ``A - BK`` is stable."""
    import scipy.linalg  # only now, since loading any model imports this package

    try:
        solution = scipy.linalg.solve_continuous_are(A, B, Q, R)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(failure) from None
    gain = np.linalg.solve(R, B.T @ solution)
    if np.linalg.eigvals(A - B @ gain).real.max() >= 0:
        raise ValueError(failure)
    return solution, gain


class _Filter(NamedTuple):
    C: Array
    gain: Array  # L
    deviation: Array  # of its error in each dimension

    @staticmethod
    def of(A: Array, C: Any, process_noise: Any, observation_noise: Any) -> "_Filter":
        C = matrix("C", C, "P", len(A))
        W = quadratic_form("process_noise", process_noise, len(A), definite=False)
        V = quadratic_form("observation_noise", observation_noise, len(C), definite=True)
        failure = "No filter is stable: C must show each mode of A that does not decay, and process_noise must reach it"
        covariance, gain = _riccati(A.T, C.T, W, V, failure)
        return _Filter(C, gain.T, np.sqrt(covariance.diagonal().clip(min=0)))

    def network(self, A: Array, B: Array, options: dict[str, Any]) -> DynamicSNN:
        if "scale" not in options and not self.deviation.all():
            raise ValueError(
                f"process_noise never reaches dimension {self.deviation.argmin()}, so the filter's error gives no size "
                "for a spike there. Give it some noise, or pass scale."
            )
        return DynamicSNN(A, B, **{"scale": self.deviation, **options})


def lqr_gain(A: Any, B: Any, Q: Any, R: Any) -> Array:
    """The K, ``(U, M)``, for which ``u = -Kz`` minimises the integral of ``zᵀQz + uᵀRu``.

    Q and R may each be a matrix, its diagonal, or one number.
    """
    A, B = system(A, B)
    Q, R = quadratic_form("Q", Q, len(A), definite=False), quadratic_form("R", R, B.shape[1], definite=True)
    failure = "No control is stable: B must reach each mode of A that does not decay, and Q must count it"
    return _riccati(A, B, Q, R, failure)[1]


def kalman_filter(
    A: Any,
    B: Any,
    C: Any,
    process_noise: Any,
    observation_noise: Any,
    num_neurons: int = 100,
    jump: float = _JUMP,
    leak: float = _LEAK,
    dt: float = 1e-3,
    **options: Any,
) -> DynamicSNN:
    """The steady-state Kalman filter of ``dz/dt = Az + Bu + w``, which is observed as ``Cz + v``.

    The network's input is u followed by the observation, and its readout is the estimate of z.

    Args:
        B: ``(M, U)``, or None for a plant without input. The network's input is then the observation alone.
        C: ``(P, M)``.
        process_noise: the intensity of w: the covariance that it adds to z in a second. Like the next, it may be a
            matrix, its diagonal, or one number.
        observation_noise: the intensity of v. For samples of variance σ² that come every ``dt``, it is ``σ² · dt``.
        jump: in standard deviations of the ideal filter's error, unless you pass a ``scale``.
        options: those of ``DynamicSNN``. The default ``dtype`` is float64, since an estimate may be
            tens of thousands of jumps from 0, and float32 would then lose spikes in its rounding.
    """
    A, inputs = system(A, A if B is None else B)
    ideal = _Filter.of(A, C, process_noise, observation_noise)
    inputs = ideal.gain if B is None else np.hstack([inputs, ideal.gain])
    options = {"num_neurons": num_neurons, "jump": jump, "leak": leak, "dt": dt, **options}
    return ideal.network(A - ideal.gain @ ideal.C, inputs, options)


def lqg(
    A: Any,
    B: Any,
    C: Any,
    Q: Any,
    R: Any,
    process_noise: Any,
    observation_noise: Any,
    num_neurons: int = 100,
    jump: float = _JUMP,
    leak: float = _LEAK,
    dt: float = 1e-3,
    **options: Any,
) -> Controller:
    """The controller that minimises the mean of ``(z - target)ᵀQ(z - target) + uᵀRu``, for a target that holds still.

    The arguments are those of ``kalman_filter`` and ``lqr_gain``. The network takes it that the plant receives its
    control unchanged. If you clip or round the control, use those two instead, and tell the filter what was applied.
    """
    A, B = system(A, B)
    ideal, gain = _Filter.of(A, C, process_noise, observation_noise), lqr_gain(A, B, Q, R)
    Q, R = quadratic_form("Q", Q, len(A), definite=False), quadratic_form("R", R, B.shape[1], definite=True)
    controlled = A - B @ gain
    target_gain = -np.linalg.solve(R, B.T @ np.linalg.solve(controlled.T, Q))
    own = controlled - ideal.gain @ ideal.C
    options = {"num_neurons": num_neurons, "jump": jump, "leak": leak, "dt": dt, **options}
    network = ideal.network(own, np.hstack([ideal.gain, B @ target_gain]), options)
    _check_sampled(in_steps(A, B, dt), in_steps(own, ideal.gain, dt), ideal.C, gain, dt)
    return Controller(network, gain, target_gain)


class Sampled(NamedTuple):
    transition: Array
    gain: Array


def in_steps(A: Array, B: Array, dt: float) -> Sampled:
    return Sampled(*(part.numpy() for part in discretised(torch.from_numpy(A), torch.from_numpy(B), float(dt))))


def _check_sampled(plant: Sampled, own: Sampled, C: Array, gain: Array, dt: float) -> None:
    """The gains are for continuous time, but the plant is observed, and its control changed, only once a step."""
    estimate = np.hstack([own.gain @ C, own.transition])
    state = np.hstack([plant.transition, np.zeros_like(plant.transition)]) - plant.gain @ gain @ estimate
    loop = np.vstack([state, estimate])
    if not np.isfinite(loop).all() or np.abs(np.linalg.eigvals(loop)).max() >= 1:
        raise ValueError(
            f"In steps of dt={dt:g} the loop would be unstable: "
            "lower dt, or slow it with a higher R or observation_noise"
        )
