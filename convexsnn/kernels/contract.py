"""What a back end must offer. Each kernel is a function in modules of the same name in all three.

A kernel takes tensors and gives contiguous tensors, and builds no autograd graph. ``reference/`` has the equations. A
layer's kernels take its weights as it stores them, and return a tensor of ``status`` codes beside their result.
"""

from typing import Protocol

from torch import Tensor

from convexsnn.kernels.cells.plan import Plan
from convexsnn.kernels.cells.types import CellCotangent, CellGradients, CellProblem, CellResult
from convexsnn.kernels.convex.boundary_types import Learner, Pace, Samples
from convexsnn.kernels.convex.lesson_types import BalanceLesson, DynamicsLesson, Learned
from convexsnn.kernels.convex.pair_types import Pair, PairTrial
from convexsnn.kernels.convex.ramp_types import Accuracy, Solved
from convexsnn.kernels.convex.steps_types import Cotangent, Record, StepsGradients, StepsProblem, StepsResult
from convexsnn.kernels.convex.types import (
    Averages,
    AveragesCotangent,
    Dynamics,
    ImplicitGradients,
    Layer,
    TrialResult,
    TrialStart,
    Window,
)
from convexsnn.kernels.solvers.types import (
    ChouNetwork,
    ChouState,
    LCANetwork,
    LCAState,
    SitesNetwork,
    SitesState,
)
from convexsnn.kernels.surrogate_codes import SurrogateCode


class ConvexKernels(Protocol):
    """In a layer's kernel, the first item that fails may stop the others."""

    def layer_trial(self, drive: Tensor, layer: Layer, window: Window) -> tuple[Averages, Tensor]:
        """Go from spike to spike under the constant ``drive`` Fx, starting at rest."""

    def ramp(self, drive: Tensor, layer: Layer, accuracy: Accuracy) -> tuple[Solved, Tensor]:
        """The same to that accuracy, at each item's own jump. The layer has a leak, and no decoder of its own."""

    def pair_trial(
        self, demand: Tensor, pair: Pair, dyn: Dynamics, window: Window, accuracy: Accuracy
    ) -> tuple[PairTrial, Tensor]:
        """Either of those for a ``DaleSNN``. ``demand`` is Fx - T, ``(batch, M, neurons)``, and the status is flat."""

    def implicit(
        self, trial: Solved, grad: AveragesCotangent, layer: Layer, curvature: float, exact: bool
    ) -> tuple[ImplicitGradients, Tensor]:
        """Carry ``grad`` back through a trial's KKT conditions. It reads neither F, T nor b.

        Args:
            exact: the constraints give way by no more than the spike cost lets them, as after a polish.
        """

    def steps(self, problem: StepsProblem, record: Record) -> tuple[StepsResult, Tensor]:
        """Step through time."""

    def steps_backward(
        self, problem: StepsProblem, surrogate: SurrogateCode, grad: Cotangent
    ) -> tuple[StepsGradients, Tensor]:
        """Run ``steps`` again, and carry ``grad`` back through it."""

    def trial(self, start: TrialStart, matrix: Tensor, dyn: Dynamics, window: Window, room: int) -> TrialResult:
        """Go from spike to spike in a solver's network. Every item runs to its end.

        Args:
            matrix: its row i is what a spike of neuron i takes from each margin.
            room: how many spikes of each item to log.
        """


class CellKernels(Protocol):
    """Their status does not go by items."""

    def population(self, problem: CellProblem, plan: Plan, keep_tape: bool) -> tuple[CellResult, Tensor]:
        """Run a layer of discrete-time neurons over a sequence."""

    def population_backward(
        self, problem: CellProblem, plan: Plan, tape: Tensor, grad: CellCotangent, wants_x: bool
    ) -> tuple[CellGradients, Tensor]:
        """Carry ``grad`` back through ``population``, given the ``tape`` that it kept.

        Without input weights, it reads no more of x than its shape.
        """


class RuleKernels(Protocol):
    def boundary_sums(self, sums: Tensor, samples: Samples, layer: Layer) -> tuple[Tensor, Tensor]:
        """The packed ``sums`` with the samples added, and a status that tells which targets are not finite."""

    def boundary_step(self, sums: Tensor, before: Learner, pace: Pace, free: Tensor | None) -> Learner:
        """Apply the sums. ``free`` tells which entries of each ``(F_i, T_i)`` may change, or is None for all."""


class LessonKernels(Protocol):
    """Met by the module ``lessons`` of ``reference`` and of ``cpu``. Their steps are too small for a GPU."""

    def learn_dynamics(self, problem: StepsProblem, lesson: DynamicsLesson) -> Learned:
        """Follow the target from the first state, which is given, and move the pieces."""

    def learn_balance(self, problem: StepsProblem, lesson: BalanceLesson) -> Learned:
        """Step through time, and move F and G at each spike. N is at most ``MATRIX_LIMIT``."""


class SolverKernels(Protocol):
    """Each advances ``state`` in place, which must be contiguous, and changes nothing else."""

    def chou(self, state: ChouState, net: ChouNetwork, steps: int) -> None:
        """Chou, Chung and Lu's network."""

    def lca(self, state: LCAState, net: LCANetwork, steps: int) -> None:
        """The spiking locally competitive algorithm."""

    def sites(self, state: SitesState, net: SitesNetwork, steps: int) -> None:
        """The convex network on a grid of sites, each of which inhibits only its neighbours."""


class Backend(ConvexKernels, CellKernels, RuleKernels, SolverKernels, Protocol):
    """Met by the module ``backend`` of each of ``reference``, ``cpu`` and ``gpu``."""
