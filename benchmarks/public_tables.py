"""``SpikingRegressor`` on public tables, against a line, convex least squares, an MLP and gradient boosting.

``--data`` is a folder with the five CSV files. Each error is on a quarter of the rows, averaged over five splits.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd
from common import data_folder, duration, once, start, table
from scipy.optimize import linprog
from sklearn.base import BaseEstimator, clone
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor, make_column_selector
from sklearn.datasets import load_diabetes
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import convexsnn as cs

SPLITS = 5
PRODUCTION = {
    "41Firm": ("output", ["capital", "labour"]),
    "riceProduction": ("PROD", ["AREA", "LABOR", "NPK", "OTHER"]),
}
GENERAL = {"concrete": "strength", "mpg": "mpg", "insurance": "charges"}


class ConcaveLeastSquares(BaseEstimator):
    """A plane for each row, concave and increasing. It predicts with the lowest such function through its fit."""

    def fit(self, X: Any, y: Any) -> "ConcaveLeastSquares":
        self.scale_ = np.asarray(X).std(0)
        x, rows = np.asarray(X) / self.scale_, len(X)
        fitted, slopes = cp.Variable(rows), cp.Variable(x.shape, nonneg=True)
        own, other = np.nonzero(~np.eye(rows, dtype=bool))
        below = fitted[other] <= fitted[own] + cp.sum(cp.multiply(slopes[own], x[other] - x[own]), axis=1)
        # The small ridge gives a slope to each plane at the edge of the data, where the fit leaves it open.
        loss = cp.sum_squares(fitted - np.asarray(y)) + 1e-6 * cp.sum_squares(slopes)
        cp.Problem(cp.Minimize(loss), [below]).solve(solver=cp.CLARABEL)
        self.x_, self.fitted_, self.slopes_ = x, np.asarray(fitted.value), np.asarray(slopes.value)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Where no such function is lowest, below the data, the fitted planes serve."""
        design, found = np.c_[self.x_, np.ones(len(self.x_))], []
        for row in np.asarray(X) / self.scale_:
            best = linprog([*row, 1], -design, -self.fitted_, bounds=[(0, None)] * len(row) + [(None, None)])
            found.append(best.fun if best.success else (self.fitted_ + ((row - self.x_) * self.slopes_).sum(1)).min())
        return np.array(found)


def _prepared(model: Any) -> Any:
    """For a peer: categories one-hot, empty cells filled, and both sides scaled. A column of names is left out."""
    text = make_column_selector("^(?!name$)", dtype_exclude="number")
    numbers = make_column_selector(dtype_include="number")
    columns = ColumnTransformer(
        [("text", OneHotEncoder(), text), ("numbers", SimpleImputer(strategy="median"), numbers)]
    )
    return TransformedTargetRegressor(make_pipeline(columns, StandardScaler(), model), transformer=StandardScaler())


def _errors(model: Any, X: Any, y: Any) -> Iterator[tuple[float, float]]:
    """And the seconds that each fit took."""
    for split in range(SPLITS):
        X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.25, random_state=split)
        seconds, fitted = once(partial(clone(model).fit, X_train, y_train))
        yield root_mean_squared_error(y_test, fitted.predict(X_test)), seconds


def _report(title: str, models: dict[str, Any], tables: Mapping[str, Callable[[], tuple[Any, Any]]]) -> None:
    def row(name: str) -> list[object]:
        found = [np.mean(list(_errors(model, *tables[name]())), axis=0) for model in models.values()]
        return [name, *(f"{error:.4g} in {duration(seconds)}" for error, seconds in found)]

    warnings.simplefilter("ignore")
    table(f"{title}: RMSE, and the time of a fit", ["", *models], map(row, tables))


def _read(name: str, target: str, features: list[str] | None = None) -> tuple[Any, Any]:
    frame = pd.read_csv(data_folder() / f"{name}.csv")
    return frame[features] if features else frame.drop(columns=target), frame[target]


def production() -> None:
    models = {
        "spikes": cs.SpikingRegressor("concave", monotone=1, random_state=0),
        "linear": LinearRegression(),
        "convex least squares": ConcaveLeastSquares(),
    }
    _report("Concave and increasing", models, {name: partial(_read, name, *PRODUCTION[name]) for name in PRODUCTION})


def general() -> None:
    models = {
        "spikes": cs.SpikingRegressor("any", missing="fill", random_state=0),
        "linear": _prepared(LinearRegression()),
        "MLP": _prepared(MLPRegressor(max_iter=2000, random_state=0)),
        "MLP (64, 64), stopped early": _prepared(
            MLPRegressor(
                hidden_layer_sizes=(64, 64), max_iter=2000, early_stopping=True, n_iter_no_change=50, random_state=0
            )
        ),
        "gradient boosting": _prepared(HistGradientBoostingRegressor(random_state=0)),
    }
    _report("Any shape", models, {name: partial(_read, name, target) for name, target in GENERAL.items()})


def defaults() -> None:
    tables = {name: partial(_read, name, *PRODUCTION[name]) for name in PRODUCTION}
    tables |= {"mpg": partial(_read, "mpg", "mpg"), "diabetes": partial(load_diabetes, return_X_y=True, as_frame=True)}
    models = {"spikes": cs.SpikingRegressor(missing="fill", random_state=0), "linear": _prepared(LinearRegression())}
    _report("With the default shape, convex", models, tables)


if __name__ == "__main__":
    start(__doc__, production, general, defaults)
