"""Problems that are solved, not learned. The saved model is the linear map from a solution to its signal."""

import math

import torch
from matplotlib.axes import Axes
from omegaconf import DictConfig
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

from convexsnn import _checks, plot, solve
from convexsnn.training.experiment import Experiment, Figures, Metrics
from convexsnn.training.experiments.common import new_figure, rmse
from convexsnn.training.experiments.pictures import grey_square


class _Solved(Experiment):
    @torch.no_grad()
    def keep(self, matrix: Tensor, solution: solve.Solution) -> None:
        self.solution = solution
        self.model = nn.Linear(matrix.shape[1], len(matrix), bias=False, dtype=matrix.dtype)
        self.model.weight.copy_(matrix)
        self.arrays = {"x": solution.x, "raw": solution.raw}
        if solution.status != solve.Status.OPTIMAL:
            self.warnings.append(f"The solve is {solution.message}.")

    def report(self, raster: Axes, curve: Axes) -> Metrics:
        plot.solver_raster(raster, self.solution).set_title("The first spikes of each stage")
        plot.convergence(curve, self.solution).set_title("Convergence")
        return {"test/residual": float(self.solution.residual), "test/spikes": int(self.solution.steps)}


def _cosines(patch: int, frequencies: int) -> Tensor:
    """An overcomplete cosine dictionary, tapered so that overlapping patches blend."""
    place = (torch.arange(patch, dtype=torch.float64) + 0.5) / patch
    waves = torch.cos(math.pi * torch.arange(frequencies)[:, None] * (patch / frequencies) * place)
    waves = nn.functional.normalize(waves * torch.sin(math.pi * place), dim=1)
    return torch.einsum("ay,bx->abyx", waves, waves).flatten(0, 1)


class SparseCoding(_Solved):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        settings = cfg.model
        for name in ("patch", "stride", "frequencies"):
            _checks.count(f"model.{name}", settings[name])
        _checks.count("data.size", cfg.data.size, least=settings.patch)
        if (cfg.data.size - settings.patch) % settings.stride:
            raise ValueError("data.size - model.patch must be a multiple of model.stride, so that patches cover it")
        self.image = grey_square(cfg.data.path, cfg.data.size)
        self.filters = _cosines(settings.patch, settings.frequencies)
        self.shading = torch.from_numpy(gaussian_filter(self.image.numpy(), settings.patch / 2))  # is not sparse
        detail = self.image - self.shading
        solution = solve.conv_lasso(self.filters, detail, settings.l1, settings.stride, tol=settings.tol, record=True)
        self.keep(self.filters.flatten(1).T, solution)

    def test(self) -> tuple[Metrics, Figures]:
        def rebuilt(x: Tensor) -> Tensor:
            patches = nn.functional.conv_transpose2d(x, self.filters[:, None], stride=self.cfg.model.stride)
            return patches[0] + self.shading

        def psnr(x: Tensor) -> float:
            return -20 * math.log10(max(rmse(rebuilt(x), self.image), 1e-12))

        x, raw = self.solution.x, self.solution.raw
        metrics = {
            "test/psnr": psnr(x),
            "test/raw_psnr": psnr(raw),
            "test/nonzero_share": float((x != 0).double().mean()),
        }
        figure, (above, (raster, curve, use)) = new_figure(13, 8, 2, 3, height_ratios=[3, 2])
        panels = {
            "Image": self.image,
            "Its shading, which is not coded": self.shading,
            f"With the detail that the spikes found: {psnr(raw):.1f} dB": rebuilt(raw),
        }
        for ax, (title, picture) in zip(above, panels.items(), strict=True):
            ax.imshow(picture.numpy(), cmap="gray", vmin=0, vmax=1)
            ax.set(title=title, xticks=[], yticks=[])
        figure.colorbar(use.imshow((raw != 0).sum(0).numpy()), ax=use)
        use.set(title=f"Atoms in use at each site, of {len(raw)}", xticks=[], yticks=[])
        metrics.update(self.report(raster, curve))
        neurons = 2 * raw.numel()
        raster.set(xlim=(0, 2), ylim=(0.49 * neurons, 0.51 * neurons), title="The first stages, for 2% of the neurons")
        return metrics, {"fit/reconstruction": figure}


class CompressedSensing(_Solved):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        data = cfg.data
        for name in ("measurements", "nonzeros"):
            _checks.count(f"data.{name}", data[name])
        _checks.count("data.length", data.length, least=data.nonzeros)
        A = torch.randn(data.measurements, data.length, dtype=torch.float64) / math.sqrt(data.measurements)
        self.signal = torch.zeros(data.length, dtype=torch.float64)
        sizes = torch.randn(data.nonzeros, dtype=torch.float64)
        self.signal[torch.randperm(data.length)[: data.nonzeros]] = sizes + 0.5 * sizes.sign()
        self.keep(A, solve.basis_pursuit(A, A @ self.signal, tol=cfg.model.tol, record=True))

    def test(self) -> tuple[Metrics, Figures]:
        x = self.solution.x
        raw = self.solution.raw
        size = self.signal.norm()
        metrics = {
            "test/relative_error": float((x - self.signal).norm() / size),
            "test/raw_relative_error": float((raw - self.signal).norm() / size),
        }
        if metrics["test/relative_error"] > 1e-3:
            self.warnings.append("The signal was not recovered: it needs more data.measurements.")
        figure, (top, *rest) = new_figure(14, 3.8, 1, 3, width_ratios=[3, 2, 2])
        true = self.signal.nonzero()[:, 0]
        found = raw.nonzero()[:, 0]
        top.stem(true, self.signal[true], linefmt="0.6", markerfmt="ko", basefmt=" ", label="signal")
        top.plot(found, raw[found], "x", color="crimson", markersize=9, label="spikes alone")
        top.set(title=f"Recovery from {self.cfg.data.measurements} measurements", xlabel="entry")
        top.legend()
        return {**metrics, **self.report(*rest)}, {"fit/recovery": figure}
