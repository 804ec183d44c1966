"""Fit 0.3 (x₁² + x₂²) on [-4, 4]² with the planes of one layer."""

import copy

import torch
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from convexsnn import _checks, geometry, plot
from convexsnn.layers import ConvexSNN
from convexsnn.plot.partitions import region_colours
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import quick_figure, rmse
from convexsnn.training.experiments.convex import ConvexExperiment

_BOUNDS = ((-4.0, 4.0), (-4.0, 4.0))
_LEVELS = (0.5, 1, 2, 3, 4, 6, 8)
_MOST_COLOURS = 250  # that a GIF has room for
_TICKS = (-4, 0, 4)
_GRID = 64  # points along each axis, for contours
_FRAME_SIZE, _CAPTION_HEIGHT = 420, 28  # in pixels


def _target(x: Tensor) -> Tensor:
    return 0.3 * x.square().sum(-1, keepdim=True)


class Paraboloid(ConvexExperiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        _checks.count("data.grid", cfg.data.grid, least=2)
        self.model = self.layer = self.one_output_layer(2, lowest_target=0.0)
        self.metadata.update(features=["x1", "x2"], target="y")
        self.initial = copy.deepcopy(self.layer)
        axis = torch.linspace(-4, 4, cfg.data.grid)
        self.x = torch.cartesian_prod(axis, axis)
        self.target = _target(self.x)
        self.x_validation, self.x_test = (8 * torch.rand(12_000, 2) - 4).split([2_000, 10_000])

    def validate(self) -> Metrics:
        y, rates = self.layer.trial(self.x_validation)
        return {"fit/rmse": rmse(y, _target(self.x_validation)), **self.activity(rates)}

    def _draw_regions(self, ax: Axes, layer: ConvexSNN, title: str) -> None:
        x = self.x_validation.to(layer.threshold.device)
        plot.active_regions(ax, layer, _BOUNDS, levels=_LEVELS, resolution=_GRID, exact=not layer.spike_cost)
        ax.set(title=f"{title}: RMSE {rmse(layer(x), _target(x)):.3f}", xticks=_TICKS, yticks=_TICKS)

    def _neuron_use(self) -> Figure:
        figure, ax = quick_figure(7, 2.8)
        shares = (self.layer.rates(self.x_validation) > 0).float().mean(0).cpu()
        ax.stairs(100 * shares, torch.arange(len(shares) + 1) - 0.5, fill=True)
        ax.set(xlabel="neuron", ylabel="inputs on which it fires (%)", title="Neuron use")
        return figure

    def progress_figures(self) -> Figures:
        figure, ax = quick_figure(4.5, 4.4)
        self._draw_regions(ax, self.layer, "While learning")
        return {"geometry/fit": figure, "activity/neuron_use": self._neuron_use()}

    def _before_and_after(self) -> Figure:
        figure, (left, before, after) = quick_figure(12, 4.4, 1, 3, sharey=True, gridspec_kw={"wspace": 0.06})
        axis = torch.linspace(-4, 4, _GRID)
        height = _target(torch.cartesian_prod(axis, axis)).reshape(_GRID, _GRID)
        left.clabel(left.contour(axis, axis, height, levels=_LEVELS, colors="k", linewidths=0.8), fontsize=7)
        left.set(title="Target", xlabel="$x_1$", ylabel="$x_2$", aspect="equal", xticks=_TICKS)
        for ax, layer, title in ((before, self.initial, "Before learning"), (after, self.layer, "After learning")):
            self._draw_regions(ax, layer, title)
            ax.set_ylabel("")
        return figure

    def animation_frame(self, step: int) -> Image.Image:
        """Drawn with Pillow, since matplotlib would take longer for the frames than training does."""
        planes = copy.deepcopy(self.layer)
        planes.spike_cost = 0.0  # which blurs the regions' edges
        regions = geometry.convex_regions(planes, _BOUNDS)
        frame = Image.new("P", (_FRAME_SIZE + 1, _FRAME_SIZE + 1 + _CAPTION_HEIGHT), (255, 255, 255))
        pen = ImageDraw.Draw(frame)
        shades = (255 * region_colours(regions.neurons % _MOST_COLOURS)).astype(int)
        for polygon, neuron, shade in zip(regions.polygons, regions.neurons, shades.tolist(), strict=True):
            corners = (polygon * torch.tensor([1, -1]) + 4) * (_FRAME_SIZE / 8)
            pen.polygon(corners.flatten().tolist(), fill=tuple(shade) if neuron >= 0 else None, outline=(60, 60, 60))
        with torch.no_grad():
            error = rmse(self.layer(self.x_validation), _target(self.x_validation))
        caption = f"step {step}      RMSE {error:.3f}      {len(regions)} regions"
        pen.text((6, _FRAME_SIZE + 7), caption, (0, 0, 0), ImageFont.truetype(font_manager.findfont("DejaVu Sans"), 14))
        return frame

    def test(self) -> tuple[Metrics, Figures]:
        (y, rates), target = self.layer.trial(self.x_test), _target(self.x_test)
        metrics = {
            "test/rmse": rmse(y, target),
            "test/optimum_rmse": rmse(self.layer.optimum(self.x_test), target),
            "test/neurons_used": int((rates > 0).any(0).sum()),
        }
        return metrics, {"geometry/fit": self._before_and_after(), "activity/neuron_use": self._neuron_use()}
