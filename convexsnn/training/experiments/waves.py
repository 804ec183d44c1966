"""Fit sin x₁ · cos x₂ on [-π, π]² with excitatory and inhibitory neurons."""

import copy
import math

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor

from convexsnn import _checks, analysis, geometry, plot
from convexsnn.layers import DaleSNN
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import new_figure, rmse
from convexsnn.training.experiments.one_layer import LayerExperiment

_BOUNDS = ((-math.pi, math.pi), (-math.pi, math.pi))
_SPREAD = math.pi / math.sqrt(3)  # the inputs' standard deviation
_COLOURS = {"excitatory": "tab:red", "inhibitory": "tab:blue"}
_PIXELS = 64  # along each side of a picture
_SECONDS = 8.0  # for the moving input's round trip. Readouts fall only by their leak, and follow at this pace.
_LOST_SHARES = (0, 0.1, 0.2, 0.4, 0.6, 0.8)
_LESION_POINTS, _LESION_REPEATS = 200, 3  # enough for a smooth curve


def _target(x: Tensor) -> Tensor:
    return x[..., :1].sin() * x[..., 1:].cos()


def _points(count: int) -> Tensor:
    return math.pi * (2 * torch.rand(count, 2) - 1)


class Waves(LayerExperiment):
    layer: DaleSNN

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        _checks.count("data.points", cfg.data.points)
        _checks.number("data.noise", cfg.data.noise)
        counts = cfg.model.num_excitatory, cfg.model.num_inhibitory
        self.model = self.layer = DaleSNN(2, 1, *counts, **self.options_among(DaleSNN.OPTIONS))
        with torch.no_grad():
            self.layer.forward_weight /= _SPREAD
        self.metadata.update(features=["x1", "x2"], target="y")
        self.x = _points(cfg.data.points)
        self.target = _target(self.x)
        self.x_validation = _points(1_000)
        self.x_test = _points(10_000)

    def validate(self) -> Metrics:
        y, rates = self.layer.trial(self.x_validation)
        return {"fit/rmse": rmse(y, _target(self.x_validation)), **self.activity(rates)}

    def progress_figures(self) -> Figures:
        axis = torch.linspace(-math.pi, math.pi, _PIXELS)
        grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), dim=-1)
        wanted = _target(grid)
        found = self.layer(grid.to(self.layer.threshold)).cpu()
        figure, axes = new_figure(15, 3.9, 1, 4, sharey=True)
        panels = {"Target": wanted, f"From spikes: RMSE {rmse(found, wanted):.4f}": found}
        for ax, (title, values) in zip(axes, panels.items(), strict=False):
            image = ax.contourf(axis, axis, values[..., 0], torch.linspace(-1.1, 1.1, 23), cmap="PuOr", extend="both")
            ax.set(title=title)
        figure.colorbar(image, ax=axes[1], ticks=[-1, 0, 1])
        for ax, population in zip(axes[2:], _COLOURS, strict=True):
            regions = geometry.convex_regions(self.layer, _BOUNDS, population=population)
            plot.partition(ax, regions).set(title=f"Regions of {len(regions)} {population} neurons")
        for ax in axes:
            ax.set(xlabel="$x_1$", aspect="equal")
        axes[0].set(ylabel="$x_2$")
        return {"geometry/fit": figure}

    def test(self) -> tuple[Metrics, Figures]:
        y, rates = self.layer.trial(self.x_test)
        target = _target(self.x_test)
        moving_error, moving = self._on_the_move()
        metrics = {
            "test/rmse": rmse(y, target),
            "test/optimum_rmse": rmse(self.layer.optimum(self.x_test), target),
            "test/neurons_used": int((rates > 0).any(0).sum()),
            "test/moving_rmse": moving_error,
        }
        return metrics, {**self.progress_figures(), "activity/moving": moving, "activity/silencing": self._silencing()}

    def _on_the_move(self) -> tuple[float, Figure]:
        """With noise, along a Lissajous curve. The error is that of each single step's readout."""
        layer = copy.deepcopy(self.layer)
        layer.noise, dt = self.cfg.data.noise, layer.dt
        phase = torch.linspace(0, 2 * math.pi, round(_SECONDS / dt))
        x = 0.85 * math.pi * torch.stack([phase.sin(), (2 * phase + 1).sin()], dim=1)[:, None]
        run = layer.simulate(x, record=["events"])
        error = rmse(run.readout, _target(x))
        rates = analysis.firing_rates(run, dt)[0]
        busiest = [int((rates * own).argmax()) for own in (layer.excitatory, ~layer.excitatory)]
        excitation, inhibition = analysis.currents(layer, x, run, busiest)

        figure, axes = new_figure(12, 9.5, 5, 1, sharex=True, height_ratios=[1, 1.5, 3, 1.2, 1.2])
        inputs, outputs, spikes, *currents = axes
        plot.traces(inputs, x, dt, labels=["$x_1$", "$x_2$"])
        inputs.set(ylabel="input", title=f"A moving input, with voltage noise of {layer.noise}: RMSE {error:.3f}")
        outputs.set_prop_cycle(color=["darkorange", "k"])
        plot.traces(outputs, torch.cat([run.readout, _target(x)], dim=2), dt, labels=["readout", "target"])
        outputs.set(ylabel="output")
        plot.raster(spikes, run, dt, excitatory=layer.excitatory)
        spikes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False, markerscale=4)
        for place, (ax, population) in enumerate(zip(currents, _COLOURS, strict=True)):
            ax.set_prop_cycle(color=list(_COLOURS.values()))
            both = torch.stack([excitation[:, 0, place], inhibition[:, 0, place]], dim=1)
            plot.traces(ax, both, dt, labels=["excitation", "inhibition"])
            ax.set(ylabel=f"{population}\nneuron {busiest[place]}")
        for ax in axes[:-1]:
            ax.set(xlabel="")
        return error, figure

    def _silencing(self) -> Figure:
        layer = copy.deepcopy(self.layer)
        x = self.x_test[:_LESION_POINTS]
        layer.delay = 0.0  # which the higher rates might not bear
        figure, ax = new_figure(6, 4)
        for (population, colour), own in zip(_COLOURS.items(), (layer.excitatory, ~layer.excitatory), strict=True):
            count = int(own.sum())
            shares = [share for share in _LOST_SHARES if round(share * count) < count]
            errors = analysis.error_by_silencing(layer, x, shares, _target(x), repeats=_LESION_REPEATS, among=own)
            ax.semilogy([100 * share for share in shares], errors.numpy(), "o-", color=colour, label=population)
        ax.set(xlabel="neurons of that kind silenced (%)", ylabel="RMSE", title="Silencing")
        ax.legend()
        return figure
