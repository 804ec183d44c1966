"""How a solve went."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from convexsnn.plot._style import numpy
from convexsnn.solve import Recording, Solution


def _recording(solution: Solution, item: int) -> Recording:
    if solution.recording is None:
        raise ValueError("solution holds no spikes: solve with record=True")
    if not 0 <= item < solution.status.numel():
        raise ValueError(f"item must be below the batch size {solution.status.numel()}, got {item}")
    return solution.recording


def solver_raster(ax: Axes, solution: Solution, *, item: int = 0) -> Axes:
    """The spikes of a recorded solve. Each stage has a smaller jump than the last."""
    recording = _recording(solution, item)
    time, _, neuron = numpy(recording.events[recording.events[:, 1] == item]).T
    ax.plot(time, neuron, linestyle="", marker="|", color="k", markersize=2, markeredgewidth=0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlim=(0, max(len(recording.steps), 1)), xlabel="time (stages)", ylabel="neuron")
    return ax


def convergence(ax: Axes, solution: Solution, *, item: int = 0) -> Axes:
    """The residual of the spikes alone after each stage of a recorded solve, and that of the answer."""
    recording = _recording(solution, item)
    ax.plot(
        numpy(recording.steps[:, item]), numpy(recording.residual[:, item]).clip(min=1e-17), "o-", label="spikes alone"
    )
    steps, residual = solution.steps.flatten()[item], solution.residual.flatten()[item]
    ax.plot(int(steps), max(float(residual), 1e-17), "*", color="crimson", markersize=12, label="answer")
    ax.set(xlabel="steps", ylabel="relative residual", yscale="log")
    ax.legend()
    return ax
