"""The fit as a scikit-learn estimator."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SpikingRegressor needs scikit-learn 1.6 or later, which the extra convexsnn[sklearn] has: "
        "pip install -U scikit-learn"
    ) from error

from convexsnn import _checks
from convexsnn._arrays import Array
from convexsnn.errors import ExtrapolationWarning, FitWarning, SimulationError
from convexsnn.regression import frames, network, options, search, verdict
from convexsnn.regression.planes import Planes
from convexsnn.regression.problem import Problem
from convexsnn.tables import encoding
from convexsnn.tables.encoding import Column, Encoding

_VALIDATION = 0.1  # of a table that is too large to need folds


def _weights(sample_weight: Any, rows: int) -> Array:
    given = 1.0 if sample_weight is None else sample_weight
    given = np.full(rows, given) if np.isscalar(given) else given
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), one for each row; got {weights.shape}")
    if (weights < 0).any() or not weights.any():
        raise ValueError("sample_weight must not be negative, and at least one weight must not be zero")
    return weights


@contextlib.contextmanager
def _text_explained(advice: str) -> Iterator[None]:
    """NumPy's error names no argument."""
    try:
        yield
    except ValueError as error:
        if "could not convert string" not in str(error):
            raise
        raise ValueError(f"{advice} ({error})") from None


def _target_names(y: Any, count: int) -> list[str]:
    if hasattr(y, "columns"):
        return list(map(str, y.columns))
    return [str(getattr(y, "name", None) or "y")] if count == 1 else [f"y{place}" for place in range(count)]


class SpikingRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Fits planes of a given shape, and predicts with a spiking neuron for each.

    Cross-validation chooses the number of planes, the stopping point, and how far to depart from a straight line.
    A DataFrame's text and ``category`` columns become categories. Each of several targets gets a fit of its own.

    Args:
        shape: "convex", "concave" or "any".
        monotone: 1 for increasing, -1 for decreasing or 0: for all numeric features, as a list with an entry for each
            column, or as a dict by name.
        quantile: between 0 and 1, to fit that quantile and not the mean.
        random_state: as in scikit-learn.
        missing: "error", or "fill" to put the training median in the place of NaN.
        num_neurons: the planes in each of the fits that are averaged, if cross-validation is not to choose.
        max_steps: of training. By default 300 to 1,200, or two epochs if that is more.
        jump: the size of a spike. A smaller one is closer to the planes, and predicts more slowly.

    Attributes:
        planes_: a DataFrame with a row for each plane, in your units. A target's prediction is the sum over its terms
            of ``sign * min(cap, the term's highest plane)``.
        models_: a torch module for each target, which ``cs.save`` takes. It maps the features that its
            ``metadata["features"]`` names to the target.
        n_features_in_: as in scikit-learn, as is ``feature_names_in_``.
    """

    def __init__(
        self,
        shape: str = "convex",
        monotone: Any = None,
        quantile: float | None = None,
        random_state: Any = None,
        *,
        missing: str = "error",
        num_neurons: int | None = None,
        max_steps: int | None = None,
        jump: float = 0.05,
    ) -> None:
        self.shape = shape
        self.monotone = monotone
        self.quantile = quantile
        self.random_state = random_state
        self.missing = missing
        self.num_neurons = num_neurons
        self.max_steps = max_steps
        self.jump = jump

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "fill"
        tags.regressor_tags.poor_score = self.quantile is not None or self.monotone is not None
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "models_")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """A ``FitWarning`` says if the data contradict the shape, or the fit is no better than a line."""
        self.__dict__.pop("models_", None)  # a fit that fails must not leave half of an earlier one
        self._check_parameters()
        with _text_explained("y must hold numbers"):
            targets = validate_data(self, y=y, multi_output=True, y_numeric=True)
            targets = check_array(targets, ensure_2d=False, dtype=np.float64, input_name="y")
        frame = self._frame(X, reset=True)
        check_consistent_length(frame, targets)
        weights = _weights(sample_weight, len(targets))
        columns = self._learn_columns(frame, counted=weights > 0)
        x = self._encoding.encode(columns, frames.where)
        given = {**self.get_params(), "monotone": self._monotone_of_used_columns(frame)}
        asked = options.checked(given, self._encoding)._replace(num_neurons=self.num_neurons)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        self._one_axis = targets.ndim == 1
        targets = targets.reshape(len(x), -1)
        self._targets, self._planes, models = _target_names(y, targets.shape[1]), list[Planes](), []
        for name, target in zip(self._targets, targets.T, strict=True):
            with torch.inference_mode(False), torch.enable_grad():
                found = search.run(Problem(x, target, weights, asked, seed, _VALIDATION), seed, self.max_steps)
                self._planes.append(found.result())
                model: Any = network.build(self._planes[-1], asked, {**network.LAYER_OPTIONS, "jump": self.jump})
            model.metadata = {**self._encoding.metadata(), "target": name, "shape": self.shape}
            models.append(model.requires_grad_(False))
            misfit, linear = verdict.of(found)
            if misfit or linear:
                warnings.warn(f"{name}: " * (len(self._targets) > 1) + str(misfit or linear), FitWarning, stacklevel=2)
        self.models_ = models
        return self

    def predict(self, X: Any) -> Array:
        """From simulated spikes. An ``ExtrapolationWarning`` counts the rows far outside the training range."""
        columns = self._known_columns(X)
        x, far = self._encoding.encode(columns, frames.where), self._encoding.far_outside(columns, frames.where)
        try:
            found = np.column_stack([network.predict(model, x) for model in self.models_])
        except SimulationError as error:
            raise ValueError(f"X has rows too far outside the training data for spikes. {far or error}") from error
        if not np.isfinite(found).all():
            raise ValueError(f"The prediction for row {np.isfinite(found).all(1).argmin()} of X overflows")
        if far:
            warnings.warn(far, ExtrapolationWarning, stacklevel=2)
        return found[:, 0] if self._one_axis else found

    @property
    def planes_(self) -> Any:
        check_is_fitted(self)
        tables = [planes.table(self._encoding.features) for planes in self._planes]
        rows = [[target, *row] for target, (_, own) in zip(self._targets, tables, strict=True) for row in own]
        names, _ = tables[0]
        return pd.DataFrame(rows, columns=["target", *names])

    def plot_effects(self, X: Any, target: int | str = 0) -> Any:
        """A new pyplot figure of each feature's partial dependence over the rows of X, from the planes.

        Args:
            target: of several, its place or its name.
        """
        from matplotlib import pyplot  # only here, as it is slow to load

        from convexsnn.regression import effects

        columns = self._known_columns(X)
        x = self._encoding.encode(columns, frames.where)
        place = self._targets.index(target) if target in self._targets else target
        if not isinstance(place, (int, np.integer)) or place not in range(len(self._targets)):
            raise ValueError(f"target must be one of {self._targets}, or its place among them; got {target!r}")
        return effects.figure(self._planes[place], self._encoding, x, self._targets[place], pyplot.figure)

    def _check_parameters(self) -> None:
        _checks.choice("missing", self.missing, ("error", "fill"))
        _checks.number("jump", self.jump, positive=True)
        for name in ("num_neurons", "max_steps"):
            if getattr(self, name) is not None:
                _checks.count(name, getattr(self, name))

    def _monotone_of_used_columns(self, frame: Any) -> Any:
        if hasattr(self.monotone, "items"):
            named = hasattr(self, "feature_names_in_")
            return self.monotone if named else frames.by_feature_name("monotone", self.monotone, frame)
        if np.ndim(self.monotone) == 1 and len(self.monotone) == self.n_features_in_:
            return [self.monotone[place] for place in self._places]
        return self.monotone

    def _frame(self, X: Any, reset: bool) -> Any:
        if not isinstance(X, pd.DataFrame):
            with _text_explained("X must hold numbers, or be a DataFrame, whose text becomes categories"):
                values = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
            return pd.DataFrame(values, copy=False)
        validate_data(self, X, reset=reset, skip_check_array=True)
        if X.empty:
            raise ValueError(f"X must have at least one row and one column, got shape {X.shape}")
        return X

    def _learn_columns(self, frame: Any, counted: Array) -> list[Array]:
        names = list(getattr(self, "feature_names_in_", map(frames.unnamed, range(frame.shape[1]))))
        self._places, columns, learned = [], [], []
        for place, name in enumerate(names):
            series = frame.iloc[:, place]
            read = frames.as_categories if frames.holds_text(series) else frames.as_numbers
            values = read(series, name)
            cause = encoding.why_not_a_feature(values, asked_for=isinstance(series.dtype, pd.CategoricalDtype))
            if cause and (encoding.is_text(values) or self.missing == "fill"):
                warnings.warn(f"Column {name!r} is left out: {cause}.", FitWarning, stacklevel=3)
                continue
            self._places.append(place)
            columns.append(values)
            learned.append(Column.of(name, values, counted))
        if not learned:
            raise ValueError("X has no column that can be a feature")
        self._encoding = Encoding(learned)
        return self._complete(columns)

    def _known_columns(self, X: Any) -> list[Array]:
        check_is_fitted(self)
        frame, columns = self._frame(X, reset=False), []
        for place, column in zip(self._places, self._encoding.columns, strict=True):
            series = frame.iloc[:, place]
            columns.append(encoding.as_text(series) if column.categories else frames.as_numbers(series, column.name))
        return self._complete(columns)

    def _complete(self, columns: list[Array]) -> list[Array]:
        if self.missing == "error":
            frames.refuse_missing(columns, [column.name for column in self._encoding.columns])
        return columns
