"""A spiking LQG controller follows a moving target from noisy positions, while it loses neurons."""

import numpy as np
import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig

from convexsnn import _checks, control
from convexsnn.layers import DynamicSNN
from convexsnn.training.experiment import Experiment, Figures, Metrics
from convexsnn.training.experiments.common import new_figure

_PLANTS = {"spring": control.spring, "cartpole": control.cartpole}
_NEURONS = {"spring": 50, "cartpole": 100}
_TARGETS = 5
_LOSSES = (0.3, 0.5, 0.7)  # when, as shares of the run. Each is halfway between two moves of the target.
_MOST_HELD = 10**8  # steps × trials, each of which takes about 200 bytes
_POOR = 1.1  # a cost ratio that deserves a warning


class Control(Experiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        data = cfg.data
        _checks.choice("data.plant", data.plant, _PLANTS)
        _checks.number("data.duration", data.duration, positive=True)
        _checks.number("data.stride", data.stride)
        _checks.count("data.trials", data.trials)
        _checks.below_one("data.lost", data.lost)
        noises = {name: data[name] for name in ("process_noise", "observation_noise") if data[name] is not None}
        self.plant = _PLANTS[data.plant](**noises)  # type: ignore[operator]
        options = {str(key): value for key, value in cfg.model.items() if key in DynamicSNN.OPTIONS}
        neurons = _NEURONS[data.plant] if cfg.model.num_neurons is None else cfg.model.num_neurons
        self.model = self.controller = self.plant.lqg(num_neurons=neurons, **options)
        self.dt = self.controller.network.dt
        steps = _checks.steps("data.duration", data.duration, self.dt)
        if not _TARGETS <= steps <= _MOST_HELD // data.trials:
            raise ValueError(
                f"data.duration / model.dt is {steps:,} steps, and must be from {_TARGETS} to "
                f"{_MOST_HELD:,} / data.trials"
            )
        self.wanted = np.zeros((steps, data.trials, len(self.plant.A)))
        self.wanted[..., 0] = data.stride * (np.arange(steps) * _TARGETS // steps)[:, None]
        self.rank = torch.randperm(neurons).numpy()  # the highest are lost first
        losses = np.searchsorted(_LOSSES, np.arange(steps) / steps, side="right")
        lost = (data.lost * neurons * losses / len(_LOSSES)).round()
        self.silenced = self.rank >= neurons - lost[:, None, None]

    def test(self) -> tuple[Metrics, Figures]:
        spiking, ideal = (
            self.plant.run(self.controller, self.wanted, seed=self.cfg.seed, silenced=self.silenced, ideal=is_ideal)
            for is_ideal in (False, True)
        )
        steps, trials, _ = self.wanted.shape
        metrics = {
            "test/cost_ratio": spiking.cost.mean() / ideal.cost.mean(),
            "test/worst_cost_ratio": (spiking.cost / ideal.cost).max(),
            "test/cost": spiking.cost.mean(),
            "test/estimate_rmse": np.sqrt(np.square(spiking.estimate - spiking.state).mean()),
            "test/ideal_estimate_rmse": np.sqrt(np.square(ideal.estimate - ideal.state).mean()),
            "test/spikes_per_second": len(spiking.events) / trials / (steps * self.dt),
        }
        if self.cfg.data.plant == "cartpole" and np.abs(ideal.state[..., 2]).max() > np.pi / 2:
            self.warnings.append("Even the ideal controller dropped the pole: lower data.stride, or the noise.")
        elif metrics["test/cost_ratio"] > _POOR:
            self.warnings.append("The network did clearly worse than the ideal: lower model.jump or data.lost.")
        return metrics, {"fit/control": self._figure(spiking, ideal)}

    def _figure(self, spiking: control.Episode, ideal: control.Episode) -> Figure:
        """Of the first trial."""
        names, time = self.plant.names, np.arange(len(self.wanted)) * self.dt
        figure, panels = new_figure(13, 1.5 * len(names) + 4, len(names) + 2, 2, sharex=True, sharey="row")
        for axes, episode, title in zip(panels.T, (spiking, ideal), ("Spiking", "Ideal"), strict=True):
            *states, force, _ = axes
            for dimension, ax in enumerate(states):
                ax.plot(time, self.wanted[:, 0, dimension], "--", color="0.6", label="target")
                ax.plot(time, episode.state[:, 0, dimension], "k", linewidth=1.5, label="state")
                ax.plot(time, episode.estimate[:, 0, dimension], color="darkorange", linewidth=0.7, label="estimate")
            force.plot(time, episode.control[:, 0], color="teal", linewidth=0.7)
            states[0].set_title(f"{title} controller, with the cost {episode.cost[0]:.4g}")
        for ax, name in zip(panels[:, 0], (*names, "control", "neuron"), strict=True):
            ax.set_ylabel(name)
        panels[0, 0].legend(frameon=False)

        raster, unused = panels[-1]
        neurons = self.controller.network.num_neurons
        step, _, neuron = spiking.events[spiking.events[:, 1] == 0].T
        raster.plot(time[step], self.rank[neuron], "k|", markersize=1.5, markeredgewidth=0.3)
        alive = neurons - self.silenced[:, 0].sum(1)
        raster.fill_between(time, alive - 0.5, neurons - 0.5, color="crimson", alpha=0.15, linewidth=0, label="lost")
        raster.legend(frameon=False, loc="upper right")
        raster.set(xlim=(0, time[-1]), xlabel="time (s)")
        unused.remove()
        panels[-2, 1].set_xlabel("time (s)")
        panels[-2, 1].tick_params(labelbottom=True)
        return figure
