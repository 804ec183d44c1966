"""What a simulation or a fit raises or warns of. Bad arguments raise plain ``ValueError``."""


class SimulationError(RuntimeError, ValueError):
    """The network, with these weights and this input, cannot be run to the end."""


class InfeasibleError(SimulationError):
    """No readout meets every neuron's constraint, or a ``DaleSNN``'s excitatory neurons are all silenced."""


class UnboundedError(SimulationError):
    """The linear program has no lowest point."""


class RunawayError(SimulationError):
    """Spikes keep causing spikes, or a value has left the range of its dtype."""


class SpikeLimitError(SimulationError):
    """An item fired more than ``max_spikes``."""


class UnsolvedError(SimulationError):
    """An item that a solver did not solve has been asked for its gradient, or is a layer's output."""


class SaturationWarning(UserWarning):
    """Neurons fire on every step, so the readout cannot keep up."""


class PrecisionWarning(UserWarning):
    """The dtype or the time step is too coarse for what was asked, so the result may be off."""


class BackendWarning(UserWarning):
    """``backend="auto"`` could not use the fastest kernels for a device."""


class FitWarning(UserWarning):
    """The data contradict what a ``SpikingRegressor`` was asked for, or its fit is no better than a line."""


class ExtrapolationWarning(UserWarning):
    """Rows lie far outside the range that a ``SpikingRegressor`` was fitted on."""
