"""SpikingRegressor, and through it the search that experiment=table shares."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import python
from matplotlib import pyplot
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression, QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import convexsnn as cs
from convexsnn.errors import ExtrapolationWarning, FitWarning
from convexsnn.regression import candidate, line, search

pytestmark = pytest.mark.filterwarnings("ignore::convexsnn.errors.FitWarning", "ignore:.*far outside")
strict = pytest.mark.filterwarnings("error::convexsnn.errors.FitWarning")
FUNCTIONS = {
    "convex": lambda x: (x**2).sum(1),
    "concave": lambda x: -np.exp(-2 * x).sum(1),
    "any": lambda x: np.sin(3 * x[:, 0]) * x[:, 1],
}


def points(rows, seed=0, features=2):
    return np.random.default_rng(seed).uniform(-1, 1, (rows, features))


def noise(rows, seed=0):
    return np.random.default_rng([seed, 1]).normal(size=rows)


def regressor(*arguments, **options):
    return cs.SpikingRegressor(*arguments, **{"random_state": 0, "max_steps": 150, **options})


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def from_planes(planes, x):
    """As the manual describes them."""
    total = 0
    for _, term in planes.groupby("term"):
        highest = (x @ term.iloc[:, 5:].to_numpy().T + term["intercept"].to_numpy()).max(1)
        total = total + term["sign"].iloc[0] * np.minimum(highest, term["cap"].iloc[0])
    return total


@pytest.mark.parametrize(
    "options", [{}, {"shape": "any", "missing": "fill"}, {"monotone": 1, "quantile": 0.7}], ids=str
)
def test_it_passes_the_estimator_checks(options):
    results = check_estimator(cs.SpikingRegressor(max_steps=4, jump=0.2, **options), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50
    check_dataframe_column_names_consistency("SpikingRegressor", cs.SpikingRegressor(max_steps=4, **options))


@strict
@pytest.mark.parametrize("shape", FUNCTIONS)
def test_each_shape_is_fitted_in_any_units_and_its_planes_can_be_read(shape, tmp_path):
    function, (x, fresh), scale, offset = FUNCTIONS[shape], (points(250), points(500, 1)), [1e-6, 1e5], [0, 3e7]
    model = regressor(shape).fit(x * scale + offset, 1e9 * (function(x) + 0.02 * noise(250)) - 5e10)
    given, size = fresh * scale + offset, 1e9 * function(fresh).std()
    predicted = model.predict(given)
    assert rmse(predicted, 1e9 * function(fresh) - 5e10) < 0.2 * size
    assert 0 < rmse(predicted, from_planes(model.planes_, given)) < 0.004 * size
    kinds = {type(module) for module in model.models_[0].modules()} & {cs.ConvexSNN, cs.DaleSNN}
    assert kinds == {cs.DaleSNN if shape == "any" else cs.ConvexSNN}
    cs.save(model.models_[0], tmp_path / "model.pt")
    assert np.array_equal(cs.load(tmp_path / "model.pt")(torch.from_numpy(given)).detach()[:, 0], predicted)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(given), predicted)
    assert model.models_[0](torch.from_numpy(given[:2]).float()).dtype == torch.float32


@pytest.mark.parametrize("shape", FUNCTIONS)
def test_monotone_holds_for_the_spikes_everywhere_even_against_the_data(shape):
    x = points(200, features=3)
    y = (-1 if shape == "concave" else 1) * (x**2).sum(1) + x[:, 0] * x[:, 2] + 0.1 * noise(200)
    model = regressor(shape, [1, -1, 0], max_steps=60).fit(x, y)
    assert len(model.planes_) > 5
    for feature, sign in enumerate([1, -1]):
        for reach in (1e-3, 1, 20):  # within one spike, over the data, and far beyond
            path = np.repeat(3 * points(4, 1, 3), 60, axis=0)
            path[:, feature] += np.tile(np.linspace(-reach, reach, 60), 4)
            assert (sign * np.diff(model.predict(path).reshape(4, 60))).min() > -1e-11


def test_a_monotone_fit_of_any_shape_can_be_an_s():
    x, fresh = points(200), points(300, 1)
    model = regressor("any", {0: 1}).fit(x, np.tanh(6 * x[:, 0]) + x[:, 1] ** 2)
    assert rmse(model.predict(fresh), np.tanh(6 * fresh[:, 0]) + fresh[:, 1] ** 2) < 0.06
    assert rmse(model.predict(fresh), from_planes(model.planes_, fresh)) < 0.005


@pytest.mark.parametrize(("shape", "side"), [("convex", 1), ("concave", -1)])
def test_the_shape_holds_even_against_the_data(shape, side):
    x, a, b = points(200), 3 * points(300, 1), 3 * points(300, 2)
    model = regressor(shape, max_steps=60).fit(x, x[:, 0] ** 2 - x[:, 1] ** 2)
    gaps = side * ((model.predict(a) + model.predict(b)) / 2 - model.predict((a + b) / 2))
    assert gaps.min() > -0.002 and gaps.max() > 0.5


def test_a_free_shape_extrapolates_below_its_offset():
    x, far = points(150), np.array([[40.0, 0], [0, 40], [0.5, 0.5]])
    model = regressor("any", max_steps=60).fit(x, x[:, 0] ** 2 - x[:, 1] ** 2)
    with pytest.warns(ExtrapolationWarning, match="2 of 3 rows lie far outside.*row 0, column 'x0' of X holds 40"):
        predicted = model.predict(far)
    assert np.allclose(predicted, from_planes(model.planes_, far), atol=0.05) and predicted[1] < -20
    assert np.allclose(model.predict(far[2:]), predicted[2], rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="too far outside"):
        model.predict([[1e9, 0]])


def test_a_quantile_covers_its_share_where_noise_is_low_and_high():
    def draw(rows, seed):
        x = points(rows, seed)
        return x, (x**2).sum(1) + (0.3 + 0.2 * x[:, 0]) * noise(rows, seed)

    model, (x, y) = regressor(quantile=0.9).fit(*draw(3000, 0)), draw(4000, 1)
    covered = y <= model.predict(x)
    assert all(0.87 < covered[half].mean() < 0.93 for half in (x[:, 0] < 0, x[:, 0] > 0))


def test_a_median_ignores_a_wild_target():
    x = points(150, features=1)
    y = np.r_[x[:-1, 0] ** 2, 1e12]
    assert np.allclose(regressor(quantile=0.5).fit(x, y).predict([[-0.8], [0], [0.8]]), [0.64, 0, 0.64], atol=0.05)


def test_the_lines_are_those_of_scipy_and_scikit_learn():
    x, weights = np.c_[points(200, features=3), np.ones(200)], 1 + points(200, 1)[:, 0] ** 2
    y = x @ [1, -1, 0.5, 0] + noise(200) ** 3
    y -= np.average(y, weights=weights) - 1  # so that the best intercept is positive too
    bounded = nnls(x * weights[:, None] ** 0.5, y * weights**0.5)[0]
    assert np.allclose(line.fit(x, y, weights, np.array([1, 1, 1, 0]), None), bounded) and bounded[1] == 0
    exact = QuantileRegressor(quantile=0.8, alpha=0).fit(x[:, :3], y, weights).predict(x[:, :3])
    ours, best = (
        mean_pinball_loss(y, p, sample_weight=weights, alpha=0.8)
        for p in (x @ line.fit(x, y, weights, np.zeros(4), 0.8), exact)
    )
    assert best <= ours < 1.002 * best


def test_the_gradient_of_the_highest_plane():
    planes, x = torch.randn(4, 3, 5, dtype=torch.float64, requires_grad=True), torch.randn(20, 5, dtype=torch.float64)
    outputs, seeds = (candidate._Highest.apply(planes, x), (planes @ x.T).amax(0).relu()), torch.randn(3, 20).double()
    torch.testing.assert_close(*(torch.autograd.grad(output, planes, seeds) for output in outputs))


def test_small_tables_are_never_much_worse_than_a_line():
    ratios = []
    for seed, (rows, features, shape) in enumerate([(15, 2, "convex"), (40, 6, "any"), (60, 3, "concave")] * 2):
        x = np.exp(2 * points(rows + 300, seed, features))
        y = x.sum(1) + x[:, 0] * noise(len(x), seed)
        fits = (model.fit(x[:rows], y[:rows]) for model in (regressor(shape), LinearRegression()))
        ours, linear = (rmse(model.predict(x[rows:]), y[rows:]) for model in fits)
        ratios.append(ours / linear)
    assert np.mean(ratios) < 1.05 and max(ratios) < 1.25


def test_on_real_data_that_are_nearly_linear():
    x, y = load_diabetes(return_X_y=True)
    fits = (model.fit(x[:330], y[:330]) for model in (regressor("any"), LinearRegression()))
    ours, linear = (rmse(model.predict(x[330:]), y[330:]) for model in fits)
    assert ours < 1.03 * linear


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (FUNCTIONS["concave"], {}, "do not look convex, but concave.*shape=concave"),
        (FUNCTIONS["any"], {}, "neither convex nor concave.*shape=any"),
        (FUNCTIONS["any"], {"shape": "concave"}, "neither convex nor concave.*shape=any"),
        (lambda x: x[:, 0], {"monotone": -1}, "contradict monotone"),
        (lambda x: x[:, 0], {}, "no better than a linear one"),
    ],
)
def test_the_warning_says_what_to_try(function, options, message):
    with pytest.warns(FitWarning, match=message):
        regressor(**options, max_steps=80).fit(points(200), function(points(200)) + 0.05 * noise(200))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (points(30), np.full(30, 0.1)),
        (points(30), 1e250 * points(30)[:, 0]),
        (np.c_[points(30), points(30), np.full(30, 7)], points(30) @ [2, 3]),
        (points(12, features=40), noise(12)),
        (points(1), np.ones(1)),
    ],
    ids=["constant", "huge", "collinear", "wide", "one row"],
)
def test_what_a_line_fits_exactly(x, y):
    predicted = regressor(max_steps=20).fit(x, y).predict(x)
    assert np.abs(predicted - y).max() <= (0.3 if x.shape[1] == 40 else 1e-6) * np.abs(y).max()


def test_few_levels_of_x_and_y_are_still_learned():
    levels = np.arange(2000) % 7 - 3
    y = np.random.default_rng(0).random(2000) < 0.1 + 0.08 * levels**2
    assert np.allclose(regressor().fit(levels[:, None], y).predict([[-3], [0], [3]]), [0.82, 0.1, 0.82], atol=0.07)


def test_weights_choose_between_conflicting_rows():
    x = np.tile(points(100), (2, 1))
    y = np.r_[(x[:100] ** 2).sum(1), np.zeros(100)]
    predicted = regressor().fit(x, y, np.repeat([0.75, 0.25], 100)).predict(x[:100])
    assert rmse(predicted, 0.75 * y[:100]) < 0.08


def test_a_large_table_takes_one_fold():
    x = points(12_000)
    assert rmse(regressor(max_steps=100).fit(x, FUNCTIONS["convex"](x)).predict(x[:200]), (x[:200] ** 2).sum(1)) < 0.03


def test_a_very_large_table_is_seen_twice_in_larger_batches():
    for rows in (150_000, 300_001, 5_000_000):
        assert search.steps_for(rows) * search.batch_size_for(rows) >= 2 * rows
    assert search.steps_for(1_000_000) < 2 * search.steps_for(1000)


def test_a_frame_with_text_gaps_and_two_targets():
    x, region = points(150), np.array(["north", "south", "east"])[np.arange(150) % 3]
    frame = pd.DataFrame({"name": [f"F{row}" for row in range(150)], "size": x[:, 0], "region": region})
    targets = pd.DataFrame({"cost": x[:, 0] ** 2 + 3 * (region == "east"), "time": np.exp(x[:, 0])})
    frame.loc[5, "size"] = np.nan
    with pytest.raises(ValueError, match="row 5, column 'size' of X is NaN.*missing='fill'"):
        regressor().fit(frame, targets)
    with pytest.warns(FitWarning, match="'name' is left out"):
        model = regressor(monotone=[0, 0, 0], missing="fill", max_steps=80).fit(frame, targets)
    assert rmse(model.predict(frame)[6:], targets[6:].to_numpy()) < 0.06
    assert list(model.planes_.columns[5:]) == ["size", "region=east", "region=north", "region=south"]
    assert set(model.planes_["target"]) == {"cost", "time"}
    figure = model.plot_effects(frame, "cost")
    assert [ax.get_xlabel() for ax in figure.axes] == ["region", "size"]
    assert figure is pyplot.gcf()  # or neither a notebook nor pyplot.show would show it
    pyplot.close(figure)
    with pytest.raises(ValueError, match=r"target must be one of \['cost', 'time'\]"):
        model.plot_effects(frame, 2)
    with pytest.raises(ValueError, match="row 0, column 'region' of X holds 'west'.* knows 'east', 'north', 'south'"):
        model.predict(frame.assign(region="west"))
    with pytest.raises(ValueError, match="'size' of X holds numbers as text"):
        regressor().fit(frame.assign(size=[*map(str, x[1:, 0]), "?"]), targets)
    with pytest.raises(ValueError, match="monotone must be 0 for 'region'"):
        regressor(monotone={"region": 1}, missing="fill").fit(frame, targets)


@pytest.mark.parametrize("dtype", [object, str])
def test_text_in_an_array_is_named(dtype):
    text = np.array(["low", "high"] * 10, dtype)
    with pytest.raises(ValueError, match="X must hold numbers, or be a DataFrame.*'low'"):
        regressor().fit(text[:, None], np.arange(20))
    with pytest.raises(ValueError, match="y must hold numbers.*'low'"):
        regressor().fit(points(20), text)


def test_in_a_pipeline_and_a_grid_search_and_without_side_effects():
    x, state = points(90), torch.get_rng_state()
    pipeline = make_pipeline(StandardScaler(), regressor(max_steps=40))
    with torch.no_grad():
        search = GridSearchCV(pipeline, {"spikingregressor__shape": ["convex", "concave"]}, cv=2)
        search.fit(x, FUNCTIONS["concave"](x))
    assert search.best_params_ == {"spikingregressor__shape": "concave"} and search.best_score_ > 0.9
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    "option",
    [
        {"shape": "round"},
        {"monotone": 2},
        {"monotone": "up"},
        {"monotone": [1]},
        {"monotone": {"z": 1}},
        {"quantile": 1},
        {"quantile": np.nan},
        {"missing": "drop"},
        {"num_neurons": 0},
        {"max_steps": 1.5},
        {"jump": 0},
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} "):
        regressor(**option).fit(points(20), noise(20))


def test_it_loads_no_trainer_and_only_it_needs_scikit_learn():
    done = python(
        "-c",
        "import sys; sys.modules['sklearn'] = None\n"
        "from convexsnn import *\n"
        "import convexsnn as cs\n"
        "try: cs.SpikingRegressor\n"
        "except ImportError as error: print(error)\n"
        "del sys.modules['sklearn']\n"
        "cs.SpikingRegressor().fit([[0], [1], [2]], [0, 1, 2]).predict([[1]])\n"
        "print({'lightning', 'hydra', 'omegaconf', 'wandb'} & set(sys.modules))",
    )
    assert "convexsnn[sklearn]" in done.stdout and done.stdout.endswith("set()\n"), done.stderr


@pytest.mark.parametrize(("labels", "key"), [([1, 2], 1), ([1, 0], np.int64(1)), ([0.5, 1], 0.5), ([7, 8], "x0")])
def test_monotone_goes_by_a_frames_own_labels(labels, key):
    x = np.random.default_rng(0).uniform(size=(60, 2))
    model = cs.SpikingRegressor(monotone={key: 1}, num_neurons=2, max_steps=20, random_state=0)
    model.fit(pd.DataFrame(x, columns=labels), -x.sum(1))
    start, first_raised, second_raised = model.predict(pd.DataFrame([[0, 0], [1, 0], [0, 1]], columns=labels))
    assert first_raised >= start - 1e-9 and second_raised < start - 0.5


def test_a_position_is_no_label_of_such_a_frame():
    with pytest.raises(ValueError, match="monotone names 0, but the columns of X are 1, 2"):
        cs.SpikingRegressor(monotone={0: 1}).fit(pd.DataFrame(np.eye(20, 2), columns=[1, 2]), np.arange(20))
