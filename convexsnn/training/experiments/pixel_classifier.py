"""The paper's classifier of three pixels, tested under perturbations that it never saw in training."""

import copy
import warnings

import torch
from matplotlib.figure import Figure
from omegaconf import DictConfig
from torch import Tensor
from torch.nn.functional import normalize

from convexsnn import _checks, analysis, plot, stimuli
from convexsnn.errors import PrecisionWarning
from convexsnn.kernels.types import AnyState
from convexsnn.layers import ConvexSNN, Run
from convexsnn.training.experiment import Figures, Metrics
from convexsnn.training.experiments import regime
from convexsnn.training.experiments.common import quick_figure, real, rmse
from convexsnn.training.experiments.convex import ConvexExperiment

_PER_RUN = 16  # stimuli in one continuous test run
_ONSET, _STEADY_TIME = 1.0, 4.0  # seconds: for the volley at a pattern's onset to pass, and for a few dozen spikes
_LEAST_INTERVALS = 5  # for a neuron's CV
_BALANCED_NEURONS = 12  # whose currents are worked out during training, which takes longer than simulating all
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

    def _readouts(self) -> Figure:
        figure, ax = quick_figure(5.4, 4)
        figure.subplots_adjust(right=0.9)  # for the colour bar's label
        figure.colorbar(ax.imshow(self.layer(self.x).cpu().numpy(), cmap="viridis"), label="readout (target: 3, or 6)")
        ax.set(xlabel="output", ylabel="pattern", xticks=range(7), title="Clean readouts")
        ax.set_yticks(range(8), [f"{number:03b}" for number in range(8)])
        return figure

    def progress_metrics(self) -> Metrics:
        """With each pattern held steady, for the neurons that then fire often enough to tell."""
        layer = self.layer
        x = self.x[1:].expand(round(_STEADY_TIME / layer.dt), -1, -1)
        start = layer.simulate(x[: round(_ONSET / layer.dt)]).state
        run = layer.simulate(x, start, record=["events"])
        with warnings.catch_warnings(action="ignore", category=PrecisionWarning):  # an untrained layer fires in bursts
            cv = analysis.interspike_cv(run, min_intervals=_LEAST_INTERVALS)
        (firing,) = cv.isfinite().any(0).nonzero().T
        if not len(firing):
            return {}
        chosen = firing[:: -(-len(firing) // _BALANCED_NEURONS)]
        balance = analysis.balance(analysis.currents(layer, x, run, chosen, state=start))
        counted = cv[:, chosen].isfinite()
        return {"activity/cv": float(cv.nanmean()), "activity/balance": float(balance[counted].median())}

    def progress_figures(self) -> Figures:
        layer = self.layer
        shown = stimuli.sequence(self.x[1:, None], dt=layer.dt)
        figure, ax = quick_figure(9, 3.6)
        plot.raster(ax, layer.simulate(shown.x, record=["events"]), layer.dt)
        ax.set_title("The patterns 001 to 111 in turn")
        return {"fit/readouts": self._readouts(), "activity/raster": figure}

    def _under_test(self) -> ConvexSNN:
        layer = copy.deepcopy(self.layer)
        layer.dt, layer.delay = self.cfg.data.test_dt, self.cfg.data.test_delay
        return layer

    def _settled(self, layer: ConvexSNN, batch: int) -> AnyState:
        """With a delay, the step from rest fires a volley. It is over before a test begins."""
        return layer.simulate(torch.zeros(round(3 / layer.dt), batch, 3)).state

    def _perturbed(
        self, layer: ConvexSNN, labels: Tensor, state: AnyState, *record: str
    ) -> tuple[stimuli.Sequence, Run, regime.Loss]:
        """Continuous runs through ``labels`` ``(stimuli, batch)``, and the neurons that are lost in them."""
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
        return shown._replace(x=x), run, regime.Loss(half, lost)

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
        cv = analysis.interspike_cv(blank, min_intervals=_LEAST_INTERVALS)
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
        return metrics, {"fit/readouts": self._readouts(), "activity/regime": self._regime(layer)}

    def _regime(self, layer: ConvexSNN) -> Figure:
        start = self._settled(layer, 1)
        shown, run, loss = self._perturbed(layer, torch.arange(1, 8).repeat(2)[:, None], start, "voltage")
        return regime.figure(layer, shown.x, run, start, loss)
