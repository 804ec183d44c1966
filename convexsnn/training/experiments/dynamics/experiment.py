"""The experiment itself."""

import sys

import torch
from omegaconf import DictConfig
from torch import Tensor

from convexsnn import _checks
from convexsnn.layers import DynamicSNN
from convexsnn.layers.scaling import moments
from convexsnn.plasticity import DynamicsRule
from convexsnn.training.configuration import is_main_process
from convexsnn.training.experiment import Experiment, Figures, Metrics, Schedule
from convexsnn.training.experiments import recordings
from convexsnn.training.experiments.dynamics import choosing, figures, systems
from convexsnn.training.experiments.dynamics.fitting import LOST, Embedded, Embedding, Judge, Signals, pace_of, spiking

_HORIZON = 25.0  # radians of the signal, which is four cycles
_MOST_STATES = 32
_VALIDATED, _TESTED, _DRAWN = 40, 1000, 10  # free runs, at most
_ONE_START = 0.1  # deviations within which recordings must begin, for that to count as the system's rest


def _rest(values: Tensor) -> Tensor:
    """Where all recordings begin, if they agree on that, and else their mean."""
    deviation, mean = moments(values.flatten(0, 1), correction=0)
    spread, first = moments(values[0], correction=0)
    return first if values.shape[1] > 1 and (spread <= _ONE_START * deviation).all() else mean


def _recordings(cfg: DictConfig) -> recordings.Recordings:
    data = cfg.data
    if data.path is None:
        for key in (key for key in ("inputs", "target", "dt") if data[key] is not None):
            raise ValueError(f"data.{key} describes a file, but there is no data.path")
        _checks.choice("data.system", data.system, systems.SYSTEMS)
        _checks.count("data.recordings", data.recordings)
        return systems.recorded(systems.SYSTEMS[data.system], data.recordings, cfg.seed)
    found = recordings.read(data, {"u": "inputs", "y": "target"}, needed="y")
    if found.dt is None:
        raise ValueError(
            f"{data.path} does not say how far apart its samples are: give data.dt, or store dt in a .npz file"
        )
    if "u" in found.signals and found.signals["u"].numel():
        return found
    if is_main_process():
        print(
            "Note: no input was given, so the system is taken to run by itself. Call its model with zeros.",
            file=sys.stderr,
        )
    signals = found.signals | {"u": torch.zeros_like(found.signals["y"][..., :1])}
    return found._replace(signals=signals, names=found.names | {"u": ["nothing"]})


class Dynamics(Experiment):
    monitor, uses_gradients = "fit/free_run_error", False

    def __init__(self, cfg: DictConfig) -> None:
        super().__init__(cfg)
        data = cfg.data
        self._check_settings()
        found = _recordings(cfg)
        assert found.dt is not None
        self.dt, self.names, sizes = found.dt, found.names["y"], [len(found.names[name]) for name in Signals._fields]
        parts = recordings.split(torch.cat([found.signals["u"], found.signals["y"]], dim=2), data.test, data.validation)
        self.train, validation, self.held_out = (Signals(*part.split(sizes, dim=2)) for part in parts)
        if not moments(self.train.y.flatten(0, 1))[0].any():
            raise ValueError(f"The outputs in {data.path} never change, so there is nothing to learn")
        self.pace = pace_of(self.train.y)

        if data.path is None:  # y is the whole state, and follows its input as the network's readout does
            self.rest = Signals(*(torch.zeros(size, dtype=torch.float64) for size in sizes))
            self.candidates = [Embedding(data.order or 1, data.memory or 0.0, data.order or 1)]
            horizon = data.horizon or systems.SYSTEMS[data.system].horizon
        else:
            self.rest = Signals(*map(_rest, self.train))
            self.candidates = choosing.embeddings(data.order, data.memory, len(self.names), self.pace)
            horizon = data.horizon or _HORIZON / self.pace * self.dt
        if self.candidates[-1].order * len(self.names) > _MOST_STATES:
            raise ValueError(f"data.order × the {len(self.names)} outputs must be at most {_MOST_STATES}")
        self.horizon = max(_checks.steps("data.horizon", horizon, self.dt), 1)
        self.given = max(each.warm_up() for each in self.candidates)
        self.judge = Judge(validation, self.train.y, self.given, self.horizon, _VALIDATED)

        known = (*DynamicSNN.OPTIONS, "num_neurons", "num_pieces")
        options = {str(key): value for key, value in cfg.model.items() if key in known}
        trials = choosing.Trials(self.train, self.rest, self.judge, self.dt, self.pace, options, cfg.rule.lr)
        embedding, self.feedback = self._chosen(trials)
        self.embedded = Embedded(self.train, self.rest, embedding)
        self.model = self.system = self.embedded.model(self.dt, self.pace, options)
        self.x = self.target = torch.zeros(data.windows)  # each row stands for a window, which is drawn at its step
        self.metadata |= {"inputs": found.names["u"], "outputs": self.names, "dt": repr(self.dt)}

    def _check_settings(self) -> None:
        data, model = self.cfg.data, self.cfg.model
        _checks.count("data.windows", data.windows)
        _checks.count("model.num_pieces", model.num_pieces)
        _checks.number("model.jump", model.jump, positive=True)
        _checks.number("rule.lr", self.cfg.rule.lr)
        if data.order is not None:
            _checks.count("data.order", data.order)
        if data.memory is not None:
            _checks.below_one("data.memory", data.memory)
        for name, value in {"data.horizon": data.horizon, "rule.feedback": self.cfg.rule.feedback}.items():
            if value is not None:
                _checks.number(name, value, positive=True)

    def _chosen(self, trials: choosing.Trials) -> choosing.Choice:
        """It is kept in the configuration, so that a run that resumes need not choose again."""
        if self.cfg.data.chosen is None:
            best = trials.best(self.candidates, self.cfg.rule.feedback)
            self.cfg.data.chosen = [*best.embedding, best.feedback]
            if is_main_process():
                order, memory, _ = best.embedding
                print(f"Learning with data.order={order} data.memory={memory:.4g} rule.feedback={best.feedback:.4g}")
        *embedding, feedback = self.cfg.data.chosen
        return choosing.Choice(Embedding(*embedding), feedback)

    def local_rule(self, schedule: Schedule) -> DynamicsRule:
        lr = self.cfg.rule.lr
        return DynamicsRule(self.system.network, lambda step: lr * schedule.factor(step), self.feedback)

    def parameter_groups(self) -> list[dict[str, object]]:
        return [{"params": list(self.system.parameters()), "lr": 0.0}]  # the optimizer only calls the rule

    def loss(self, x: Tensor, target: Tensor) -> Tensor:
        return self.embedded.teach(self.rule, len(x))

    def validate(self) -> Metrics:
        errors = self.judge.errors(spiking(self.system))
        return {"fit/free_run_error": float(errors.log().mean().exp()), "fit/worst_run_error": float(errors.max())}

    def test(self) -> tuple[Metrics, Figures]:
        fits = (Embedded(self.train, self.rest, each).linear() for each in self.candidates)
        predictors = {"": spiking(self.system), "linear_": min(fits, key=lambda fit: self.judge.errors(fit).median())}
        short = Judge(self.held_out, self.train.y, self.given, self.horizon, _TESTED)
        whole = Judge(self.held_out, self.train.y, self.given, len(self.held_out.y), _TESTED)
        metrics = {f"test/{name}relative_error": float(short.errors(run).median()) for name, run in predictors.items()}
        misses = {name: whole.misses(run) for name, run in predictors.items()}
        size = whole.deviation.max()  # so that the squares cannot overflow
        for name, values in misses.items():
            metrics[f"test/{name}rmse"] = float(size * (values * whole.deviation / size).square().mean().sqrt())
        if lost := int((misses[""].abs() == LOST).any(2).any(0).sum()):
            self.warnings.append(f"{lost} of the free runs diverged, and count as {LOST:g} deviations from the truth.")
        if metrics["test/relative_error"] > metrics["test/linear_relative_error"]:
            self.warnings.append("The linear model does better. Is the system linear, or are the recordings few?")

        drawn = Judge(self.held_out, self.train.y, self.given, self.horizon, _DRAWN)
        truth = drawn.signals.y[drawn.given :]
        runs = [truth, *(truth + drawn.misses(run) * drawn.deviation for run in predictors.values())]
        return metrics, {
            "fit/trajectories": figures.trajectories(runs, self.names, self.dt),
            "fit/phase_portraits": figures.portraits(runs, self.names, lag=max(round(1 / self.pace), 1)),
        }
