"""What a back end must offer. Each kernel is the function of the same name in a module of the same name.

A kernel takes tensors and gives tensors, checks nothing and builds no autograd graph. ``reference/`` has the equations.
"""

from typing import Protocol

from torch import Tensor

from convexsnn.kernels.lif_types import LIFCotangent, LIFResult, Neurons, Reset
from convexsnn.kernels.solver_types import (
    ChouNetwork,
    ChouState,
    LCANetwork,
    LCAState,
    SitesNetwork,
    SitesState,
)
from convexsnn.kernels.surrogate_codes import SurrogateCode
from convexsnn.kernels.types import (
    Cotangent,
    Dynamics,
    Network,
    Record,
    StepsGradients,
    StepsProblem,
    StepsResult,
    TrialResult,
    TrialStart,
    Window,
)


class ConvexKernels(Protocol):
    def trial(
        self,
        start: TrialStart,
        net: Network,
        dyn: Dynamics,
        window: Window,
        matrix: Tensor | None = None,
        room: int = 0,
    ) -> TrialResult:
        """Go from spike to spike under constant input.

        Args:
            matrix: a solver's own recurrent weights, in place of ``net.matrix``. With it every item runs to
                its end; without, the first that fails may stop the others.
            room: how many spikes of each item to log.
        """

    def steps(self, problem: StepsProblem, record: Record) -> StepsResult:
        """Step through time. The first item that fails may stop the others."""

    def steps_backward(
        self, problem: StepsProblem, record: Record, surrogate: SurrogateCode, grad: Cotangent
    ) -> StepsGradients:
        """Run ``steps`` again, and carry ``grad`` back through it."""


class LIFKernels(Protocol):
    def lif(self, neurons: Neurons, reset: Reset) -> LIFResult:
        """Run a layer of discrete-time neurons over a sequence."""

    def lif_backward(
        self, neurons: Neurons, reset: Reset, surrogate: SurrogateCode, voltages: Tensor, grad: LIFCotangent
    ) -> Neurons:
        """The gradient of each of ``neurons``, given the ``voltages`` that ``lif`` found."""


class SolverKernels(Protocol):
    """Each advances ``state`` in place, which must be contiguous, and changes nothing else."""

    def chou(self, state: ChouState, net: ChouNetwork, steps: int) -> None:
        """Chou, Chung and Lu's network."""

    def lca(self, state: LCAState, net: LCANetwork, steps: int) -> None:
        """The spiking locally competitive algorithm."""

    def sites(self, state: SitesState, net: SitesNetwork, steps: int) -> None:
        """The convex network on a grid of sites, each of which inhibits only its neighbours."""


class Backend(ConvexKernels, LIFKernels, SolverKernels, Protocol):
    """Met by the module ``backend`` of each of ``reference``, ``cpu`` and ``gpu``."""
