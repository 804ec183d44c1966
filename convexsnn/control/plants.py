"""Things to control, and the loop that a controller closes round them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.control import design
from convexsnn.control.controller import Controller
from convexsnn.errors import RunawayError

_GRAVITY = 9.81


class Episode(NamedTuple):
    """The result of ``Plant.run``, as NumPy arrays. Each step's row is from before its control acted."""

    state: Array  # (time, batch, M), as is the next
    estimate: Array
    control: Array  # (time, batch, U)
    cost: Array  # (batch,): the mean of (z - target)ᵀQ(z - target) + uᵀRu
    events: Array  # (step, item, neuron) rows, one a spike


class _Ideal:
    """A controller's equations in floating point, called as its stepper is."""

    def __init__(self, controller: Controller, batch: int) -> None:
        network = controller.network
        A, B, self.gain, self.target_gain = (
            value.double().numpy(force=True)
            for value in (network.A, network.B, controller.gain, controller.target_gain)
        )
        self.sampled, self.estimate = design.in_steps(A, B, network.dt), np.zeros((batch, len(A)))

    def __call__(self, observation: Array, target: Array, silenced: Any) -> Array:
        given = np.concatenate([observation, target], axis=1)
        self.estimate = self.estimate @ self.sampled.transition.T + given @ self.sampled.gain.T
        return target @ self.target_gain.T - self.estimate @ self.gain.T


class Plant:
    """A noisy system, with the linear model and the cost that a controller is built from. See ``lqg`` for those.

    Args:
        flow: the true ``dz/dt`` as a function of z ``(batch, M)`` and u ``(batch, U)``, if it is not ``Az + Bu``.
        names: of the dimensions of z.
    """

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        Q: Any,
        R: Any,
        process_noise: Any,
        observation_noise: Any,
        flow: Callable[[Array, Array], Array] | None = None,
        names: tuple[str, ...] | None = None,
    ) -> None:
        self.A, self.B = design.system(A, B)
        dimensions, controls = self.B.shape
        self.C = design.matrix("C", C, "P", dimensions)
        self.Q = design.quadratic_form("Q", Q, dimensions, definite=False)
        self.R = design.quadratic_form("R", R, controls, definite=True)
        self.process_noise = design.quadratic_form("process_noise", process_noise, dimensions, definite=False)
        self.observation_noise = design.quadratic_form(
            "observation_noise", observation_noise, len(self.C), definite=True
        )
        self.flow = flow
        self.names = tuple(f"z{k + 1}" for k in range(dimensions)) if names is None else names

    def lqg(self, **options: Any) -> Controller:
        """``control.lqg`` for this plant."""
        return design.lqg(self.A, self.B, self.C, self.Q, self.R, self.process_noise, self.observation_noise, **options)

    def run(
        self, controller: Controller, target: Any, *, seed: int = 0, silenced: Any = None, ideal: bool = False
    ) -> Episode:
        """Close the loop, from z = 0 and in the controller's steps.

        Args:
            target: ``(time, batch, M)``, the state to be in at each step. Each item has noise of its own.
            seed: of the plant's noise.
            silenced: bool, which broadcasts to ``(time, batch, N)``.
            ideal: run the controller's equations in floating point instead, with no spikes.
        """
        (dimensions, controls), network = self.B.shape, self._network_of(controller)
        wanted = _checks.as_tensor("target", target).cpu().double()
        _checks.shape("target", wanted, "time", "batch", dimensions)
        _checks.finite(target=wanted)
        (steps, batch, _), targets, dt = wanted.shape, wanted.numpy(), network.dt
        if not steps * batch:
            raise ValueError(f"target must have at least one step and one item, got shape {targets.shape}")
        masks = self._masks(silenced, (steps, batch, network.num_neurons))
        random = np.random.default_rng(seed)
        kicks = random.multivariate_normal(np.zeros(dimensions), self.process_noise * dt, (steps, batch))
        errors = random.multivariate_normal(np.zeros(len(self.C)), self.observation_noise / dt, (steps, batch))
        act: Any = _Ideal(controller, batch) if ideal else controller.stepper()
        moved = self._motion(dt)

        states, estimates = np.zeros((steps + 1, batch, dimensions)), np.empty_like(targets)
        applied, events = np.empty((steps, batch, controls)), [np.empty((0, 3), np.int64)]
        with np.errstate(over="raise", invalid="raise"):
            try:
                for step in range(steps):
                    applied[step] = act(states[step] @ self.C.T + errors[step], targets[step], silenced=masks[step])
                    estimates[step] = act.estimate
                    states[step + 1] = moved(states[step], applied[step]) + kicks[step]
                    if not ideal and (counts := act.network.spikes).any():
                        events.append(_events(step, counts))
                miss = states[:-1] - targets
                cost = (miss @ self.Q * miss).sum(2) + (applied @ self.R * applied).sum(2)
            except FloatingPointError:
                raise RunawayError("The plant got out of control, and its state overflowed.") from None
        return Episode(states[:-1], estimates, applied, cost.mean(0), np.concatenate(events))

    def _network_of(self, controller: Controller) -> Any:
        if not isinstance(controller, Controller):
            raise ValueError(f"controller must be a Controller, got {type(controller).__name__}")
        theirs = controller.network.out_features, controller.out_features, controller.in_features
        if theirs != (mine := (*self.B.shape, len(self.C))):
            raise ValueError(f"controller is for {theirs} states, controls and observations, but the plant has {mine}")
        return controller.network

    @staticmethod
    def _masks(silenced: Any, whole: tuple[int, int, int]) -> Any:
        if silenced is None:
            return [None] * whole[0]
        mask = _checks.bools("silenced", silenced, _checks.CPU)
        if not _checks.broadcasts(mask.shape, whole):
            raise ValueError(f"silenced must broadcast to (time, batch, N) = {whole}, got {tuple(mask.shape)}")
        return torch.broadcast_to(mask, whole).numpy()

    def _motion(self, dt: float) -> Callable[[Array, Array], Array]:
        """One step without noise: exact for the linear model, and by the midpoint rule for a ``flow``."""
        if (flow := self.flow) is not None:
            return lambda z, u: z + dt * flow(z + dt / 2 * flow(z, u), u)
        transition, gain = design.in_steps(self.A, self.B, dt)
        return lambda z, u: z @ transition.T + u @ gain.T


def _events(step: int, counts: Array) -> Array:
    items, neurons = counts.nonzero()
    rows = np.stack([np.full_like(items, step), items, neurons], axis=1)
    return rows.repeat(counts[items, neurons].astype(np.int64), axis=0)


def spring(
    mass: float = 20.0,
    stiffness: float = 6.0,
    damping: float = 2.0,
    process_noise: Any = 1e-3,
    observation_noise: Any = 1e-3,
) -> Plant:
    """A mass on a spring, pushed by a force. Only its position is observed."""
    _checks.number("mass", mass, positive=True)
    _checks.number("stiffness", stiffness)
    _checks.number("damping", damping)
    A, B = [[0, 1], [-stiffness / mass, -damping / mass]], [[0], [1 / mass]]
    return Plant(A, B, [[1, 0]], [10, 1], 1e-3, process_noise, observation_noise, names=("position", "velocity"))


def cartpole(
    cart: float = 5.0,
    pole: float = 1.0,
    length: float = 2.0,
    damping: float = 1.0,
    process_noise: Any = 1e-6,
    observation_noise: Any = 1e-6,
) -> Plant:
    """A pole to be kept upright on a cart, which is pushed by a force. Only the cart's position is observed.

    ``cart`` and ``pole`` are masses, and the pole's is all at its tip. The plant follows the nonlinear equations, and
    the linear model holds near the upright.
    """
    for name, value in {"cart": cart, "pole": pole, "length": length}.items():
        _checks.number(name, value, positive=True)
    _checks.number("damping", damping)

    def flow(z: Array, u: Array) -> Array:
        _, velocity, angle, turning = z.T
        sine, cosine = np.sin(angle), np.cos(angle)
        force = u[:, 0] - damping * velocity + pole * sine * (length * turning**2 - _GRAVITY * cosine)
        acceleration = force / (cart + pole * sine**2)
        return np.array([velocity, acceleration, turning, (_GRAVITY * sine - acceleration * cosine) / length]).T

    of_cart = np.array([0, -damping, -pole * _GRAVITY, 0]) / cart
    A = [[0, 1, 0, 0], of_cart, [0, 0, 0, 1], (np.array([0, 0, _GRAVITY, 0]) - of_cart) / length]
    B = [[0], [1 / cart], [0], [-1 / (cart * length)]]
    names = ("position", "velocity", "angle", "angular velocity")
    return Plant(A, B, [[1, 0, 0, 0]], [1, 1, 10, 1], 1e-2, process_noise, observation_noise, flow, names)
