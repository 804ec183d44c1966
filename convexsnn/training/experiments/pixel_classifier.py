"""The paper's classifier of three pixels, tested under perturbations that it never saw in training."""

import copy

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import normalize

from convexsnn import _checks, analysis, plot, stimuli
from convexsnn.layers import ConvexSNN, Run, State
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments.common import new_figure, real, rmse
from convexsnn.training.experiments.convex import ConvexExperiment

_PER_RUN = 16  # stimuli in one continuous test run
_PATTERNS = torch.tensor([[number >> 2 & 1, number >> 1 & 1, number & 1] for number in range(8)]).float()


class PixelClassifier(ConvexExperiment):
    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        _checks.count("model.num_neurons", cfg.model.num_neurons, least=3)
        _checks.count("data.test_stimuli", cfg.data.test_stimuli)
        for key in ("test_delay", "offset_noise", "ou_sigma", "ou_rate", "silenced"):
            _checks.number(f"data.{key}", cfg.data[key])
        if cfg.data.silenced > 1:
            raise ValueError(f"data.silenced is a share, at most 1, got {cfg.data.silenced}")
        N = cfg.model.num_neurons
        _checks.number("model.tuning", cfg.model.tuning)
        _checks.number("model.encoder_power", cfg.model.encoder_power)
        # A neuron that fires for many patterns cannot fit them all with one plane. Random signs point each
        # neuron at one corner of the cube, where the paper's normal rows of F leave most between corners.
        F = cfg.model.tuning * torch.randn(N, 3).sign() if cfg.model.tuning else normalize(torch.randn(N, 3), dim=1)
        G = normalize(torch.rand(N, 7) ** cfg.model.encoder_power, dim=1)
        self.model = self.layer = ConvexSNN.from_weights(F, G, torch.ones(N), **self.layer_options())
        self._under_test().simulate(torch.zeros(0, 1, 3))  # checks the test's options before any training
        self.x, self.target = real(_PATTERNS), 3 + 3 * torch.eye(8)[:, 1:]

    def validate(self) -> Metrics:
        y, rates = self.layer.trial(self.x)
        right = y[1:].argmax(1) == self.target[1:].argmax(1)
        return {"fit/rmse": rmse(y, self.target), "fit/accuracy": float(right.float().mean()), **self.activity(rates)}

    def progress_figures(self) -> Figures:
        figure, ax = new_figure(5, 4)
        figure.colorbar(ax.imshow(self.layer(self.x).cpu().numpy(), cmap="viridis"), label="readout (target: 3, or 6)")
        ax.set(xlabel="output", ylabel="pattern", xticks=range(7), title="Clean readouts")
        ax.set_yticks(range(8), [f"{number:03b}" for number in range(8)])
        return {"fit/readouts": figure}

    def _under_test(self) -> ConvexSNN:
        layer = copy.deepcopy(self.layer)
        layer.dt, layer.delay = self.cfg.data.test_dt, self.cfg.data.test_delay
        return layer

    def _settled(self, layer: ConvexSNN, batch: int) -> State:
        """With a delay, the step from rest fires a volley. It is over before a test begins."""
        return layer.simulate(torch.zeros(round(3 / layer.dt), batch, 3)).state

    def _perturbed(
        self, layer: ConvexSNN, labels: Tensor, state: State, *record: str
    ) -> tuple[stimuli.Sequence, Run, int]:
        """Continuous runs through ``labels`` ``(stimuli, batch)``, and the step at which neurons are lost."""
        data = self.cfg.data
        shown = stimuli.sequence(real(_PATTERNS)[labels], dt=layer.dt, offset_noise=data.offset_noise)
        x = shown.x + stimuli.ornstein_uhlenbeck(shown.x.shape, dt=layer.dt, sigma=data.ou_sigma, rate=data.ou_rate)
        lost, half = torch.randperm(layer.num_neurons) < round(data.silenced * layer.num_neurons), len(x) // 2
        first = layer.simulate(x[:half], state, record=("events", *record))
        second = layer.simulate(x[half:], first.state, silenced=lost, record=("events", *record))
        assert first.events is not None and second.events is not None
        events = torch.cat([first.events, second.events + torch.tensor([half, 0, 0])])
        voltage = (
            None if first.voltage is None or second.voltage is None else torch.cat([first.voltage, second.voltage])
        )
        run = Run(torch.cat([first.readout, second.readout]), second.state, None, voltage, events)
        return shown._replace(x=x), run, half

    def test(self) -> tuple[Metrics, Figures]:
        layer, clean = self._under_test(), self.layer(self.x.expand(10, 8, 3))
        right, rates = [], []
        for _ in range(-(-self.cfg.data.test_stimuli // (2 * _PER_RUN))):  # each pair of runs loses other neurons
            labels = torch.randint(1, 8, (_PER_RUN, 2))
            shown, run, _ = self._perturbed(layer, labels, self._settled(layer, 2))
            right.append(shown.means(run.readout).argmax(-1) + 1 == labels)
            rates.append(analysis.firing_rates(run, layer.dt).mean())
        hits = torch.stack(right).float()
        blank = layer.simulate(torch.zeros(round(60 / layer.dt), 1, 3), self._settled(layer, 1), record=["events"])
        cv = analysis.interspike_cv(blank, min_intervals=5)
        cv = cv[cv.isfinite()]
        metrics = {
            "test/accuracy": float(hits.mean()),
            "test/accuracy_after_silencing": float(hits[:, _PER_RUN // 2 :].mean()),
            "test/stimuli": hits.numel(),
            "test/clean_accuracy": float((clean[:, 1:].argmax(-1) == torch.arange(7)).float().mean()),
            "test/rmse": rmse(clean, self.target),
            "test/blank_spread": float(clean[:, 0].mean(0).max() - clean[:, 0].mean(0).min()),
            "test/mean_rate": float(torch.stack(rates).mean()),
        }
        if len(cv) > 1:
            metrics.update({"test/cv": float(cv.mean()), "test/cv_std": float(cv.std())})
        return metrics, {**self.progress_figures(), "activity/regime": self._regime(layer)}

    def _regime(self, layer: ConvexSNN) -> Figure:
        start = self._settled(layer, 1)
        shown, run, half = self._perturbed(layer, torch.arange(1, 8).repeat(2)[:, None], start, "voltage")
        assert run.events is not None and run.voltage is not None
        late = torch.bincount(run.events[run.events[:, 0] >= half, 2], minlength=layer.num_neurons)
        chosen = late.argsort(descending=True)[[0, layer.num_neurons // 30, layer.num_neurons // 8]]
        excitation, inhibition = analysis.currents(layer, shown.x, run, chosen, state=start)
        names, dt, every = [f"neuron {int(i)}" for i in chosen], layer.dt, max(1, round(1e-3 / layer.dt))
        figure, axes = new_figure(13, 11, 7, 1, sharex=True, height_ratios=[1.2, 2, 2.5, 2, 1, 1, 1])

        def draw(ax: int, values: Tensor, **options: object) -> None:
            plot.traces(axes[ax], values[::every], dt * every, **options)  # type: ignore[arg-type]

        draw(0, shown.x, labels=["pixel 1", "pixel 2", "pixel 3"], spacing=1.6)
        draw(1, run.readout, labels=[f"{number:03b}" for number in range(1, 8)])
        plot.raster(axes[2], run, dt)
        draw(3, run.voltage[..., chosen] - layer.threshold[chosen], labels=names, linewidth=0.5)
        for row in range(3):
            pair = torch.stack([inhibition[:, 0, row], excitation[:, 0, row]], dim=1)
            axes[4 + row].set_prop_cycle(color=["tab:blue", "tab:red"])
            draw(4 + row, pair, labels=["inhibition", "excitation"], linewidth=0.7)
        for ax, label in zip(axes, ["stimulus", "readout", "neuron", "voltage − T", *names], strict=True):
            ax.axvline(half * dt, color="0.4", linestyle="dashed")
            ax.set(ylabel=label, xlabel="")
        axes[0].set(title=f"{self.cfg.data.silenced:.0%} of the neurons are silenced at the dashed line", yticks=[])
        axes[-1].set_xlabel("time (s)")
        return figure
