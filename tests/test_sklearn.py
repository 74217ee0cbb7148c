import pickle

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import check_estimator

import jaxchol as jc
from jaxchol.sklearn import ConditionalNeighborsClassifier, VecchiaClassifier, VecchiaRegressor
from jaxchol.sklearn._tables import TableMixin

WIDTH = 10  # the most features in scikit-learn's checks
ROWS = 256  # up to which all data sets share compilations
HELD = {"lengthscale": 0.8, "variance": 4.0}


@pytest.fixture
def one_shape(monkeypatch):
    """Spare a compilation for each shape. Once the input is validated, append columns of zeros,
    which change no distance, and fit to the first rows only."""

    def reshaped(*arguments, validated=TableMixin._validated, **options):
        x, groups, *y = validated(*arguments, **options)
        return (widen(x)[:ROWS], groups, y[0][:ROWS]) if y else (widen(x), groups)

    monkeypatch.setattr(TableMixin, "_validated", reshaped)


def widen(x):
    return np.pad(np.asarray(x), [(0, 0), (0, max(WIDTH - x.shape[1], 0))])


# A k below the checks' smallest data sets lets them share compilations.
@pytest.mark.parametrize(
    "estimator",
    [
        VecchiaRegressor(k=2, k_predict=3),
        VecchiaClassifier(k=2, k_predict=3),
        ConditionalNeighborsClassifier(k=3),
    ],
    ids=["regressor", "classifier", "neighbours"],
)
@pytest.mark.thorough
def test_estimator_checks(estimator, one_shape):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    failures = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert failures == {}
    assert sum(r["status"] == "passed" for r in results) > 40


X, X_NEW = oracles.points(12, WIDTH), oracles.points(3, WIDTH, seed=1)
Y = np.column_stack([np.sin(4 * X[:, 0]), 500 + 100 * X[:, 1]])


def test_regressor_is_fit_and_predict_for_each_target():
    mean, std = VecchiaRegressor(k=4, k_predict=4).fit(X, Y).predict(X_NEW, return_std=True)
    assert mean.shape == std.shape == (3, 2)
    for i, y in enumerate(Y.T):
        expected = jc.fit(jc.Matern(), X, y, k=4).predict(X_NEW, k=4)
        assert_allclose([mean[:, i], std[:, i] ** 2], expected, rtol=1e-12)


def ordinary_kriging(y, noise):
    """The mean and covariance at X_NEW, from the system with a multiplier for the constant."""
    system = np.pad(oracles.covariance(X, noise, **HELD), (0, 1), constant_values=1)
    system[-1, -1] = 0
    cross = np.vstack([oracles.matern(X, X_NEW, **HELD), np.ones(3)])
    weights = np.linalg.solve(system, cross)
    return weights[:-1].T @ y, oracles.matern(X_NEW, X_NEW, **HELD) - cross.T @ weights


def test_covariance_and_draws_are_the_dense_ones_when_nothing_is_dropped():
    y = np.column_stack([Y[:, 0], np.full(12, 7.0)])  # a held variance leaves a constant uncertain
    regressor = VecchiaRegressor(k=11, k_predict=40, fixed=HELD | {"noise": 0.1}).fit(X, y)
    mean, covariance = ordinary_kriging(y, 0.1)
    found = regressor.predict(X_NEW, return_cov=True)
    assert_allclose(found[0], mean, rtol=1e-9, strict=True)
    assert_allclose(found[1], np.dstack([covariance] * 2), rtol=1e-9, strict=True)

    draws = regressor.sample_y(X_NEW, 40_000)
    assert draws.shape == (3, 2, 40_000)
    assert_allclose(draws.mean(axis=2), mean, atol=0.04)
    assert_allclose(np.cov(draws.reshape(6, -1)), np.kron(covariance, np.eye(2)), atol=0.1)
    assert (regressor.sample_y(X_NEW, 40_000, np.random.RandomState(0)) == draws).all()
    assert (regressor.sample_y(X_NEW, 40_000, random_state=1) != draws).all()

    regressor.fit(X, y[:, :1])
    assert_allclose(regressor.predict(X_NEW, return_cov=True)[1], covariance, strict=True)
    assert regressor.sample_y(X_NEW, 40_000).shape == (3, 40_000)


@pytest.mark.parametrize(
    ("value", "options"),
    [(0.0, {}), (-3e-9, {"start": "kernel"}), (1e12, {}), (0.1, {"fixed": {"noise": 0.0}})],
)
def test_a_constant_is_predicted_without_doubt(value, options):
    regressor = VecchiaRegressor(k=4, k_predict=4, **options).fit(X, np.full(12, value))
    mean, std = regressor.predict(X_NEW, return_std=True)
    assert_allclose(mean, value, rtol=1e-14)
    assert (std < 1e-15 * (abs(value) or 1)).all()
    assert "y is constant" in regressor.model_.summary()


def test_regressor_refuses_bad_arguments():
    regressor = VecchiaRegressor(k=4, k_predict=4).fit(X, np.ones(12))
    with pytest.raises(RuntimeError, match="not both"):
        regressor.predict(X_NEW, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match="n_samples must be at least 1"):
        regressor.sample_y(X_NEW, 0)
    with pytest.raises(TypeError, match="Sparse data was passed for y"):
        regressor.fit(X, scipy.sparse.csr_array(Y))
    with pytest.raises(ValueError, match="fixed names 'range'"):
        VecchiaRegressor(fixed={"range": 1.0}).fit(X, np.ones(12))


def test_pickles_name_the_public_module():
    stored = pickle.dumps(
        [VecchiaRegressor(), VecchiaClassifier(), ConditionalNeighborsClassifier()]
    )
    assert b"jaxchol.sklearn" in stored and b"jaxchol.sklearn._" not in stored


def test_classifier_is_fit_and_predict_response():
    x = np.random.default_rng(0).random((40, 2))
    labels = np.where(x[:, 0] > 0.5, "wet", "dry")
    found = VecchiaClassifier(k=4, k_predict=4).fit(x[5:], labels[5:]).predict_proba(x[:5])
    model = jc.fit(jc.Matern(), x[5:], labels[5:] == "wet", k=4, family="bernoulli")
    assert_allclose(found[:, 1], model.predict_response(x[:5], k=4).mean, rtol=1e-9)


def test_repeats_of_the_second_nearest_point_do_not_outvote_the_rest():
    x = np.array([[1, 0]] + [[0, 1.1]] * 7 + [[-1.2, 0], [0, -1.2]])
    labels = ["apart"] + ["repeated"] * 7 + ["apart"] * 2
    classifier = ConditionalNeighborsClassifier(k=3).fit(x, labels)
    assert classifier.predict([[0.0, 0.0]]).tolist() == ["apart"]


@pytest.mark.parametrize("form", [lambda t: t[:, None], lambda t: pd.DataFrame({"t": t})])
def test_dates_may_come_in_another_unit(form):
    days = np.datetime64("2020-01-01") + np.arange(40)
    y = np.sin(np.arange(40) / 4)
    regressor = VecchiaRegressor().fit(form(days), y)
    noon = days[5:30] + np.timedelta64(12, "h")
    for unit in "h", "s", "ns":
        found = regressor.predict(form(noon.astype(f"M8[{unit}]")))
        assert_allclose(found, np.sin((np.arange(5, 30) + 0.5) / 4), atol=0.01)
    with pytest.raises(ValueError, match="NaN"):
        regressor.predict(form(np.array(["NaT"], "M8[s]")))


def numbers_read(fitted, new):
    """What a classifier that was fitted to one table makes of another."""
    classifier = ConditionalNeighborsClassifier().fit(fitted, np.arange(len(fitted)))
    return np.asarray(classifier._validated(new)[0], float)


DAYS = np.array(["1970-01-02", "1970-01-04"], "M8[D]")
TIME_FORMS = {
    "rows": lambda times: [[time, 0.5] for time in times],
    "objects": lambda times: np.array([[time, 0.5] for time in times], object),
    "python": lambda times: [(time.item(), 0.5) for time in times],
    "timestamps": lambda times: pd.DataFrame({"t": times, "u": 0.5}).to_numpy(),
    "list of arrays": lambda times: list(times[:, None]),
    "xarray": lambda times: xr.DataArray(times[:, None]),
    "categories": lambda times: pd.DataFrame({0: pd.Categorical(times)}),
}


@pytest.mark.parametrize("form", TIME_FORMS.values(), ids=TIME_FORMS)
@pytest.mark.parametrize("times", [DAYS, DAYS - np.datetime64(0, "D")], ids=["dates", "durations"])
def test_times_in_any_form_are_counted_in_the_unit_of_the_fit(form, times):
    later = (times + np.timedelta64(6, "h")).astype(f"{times.dtype.kind}8[us]")
    ratio = numbers_read(form(times), form(later)) / numbers_read(form(times), form(times))
    assert_allclose(ratio[:, 0], [1.25 / 1, 3.25 / 3])


def test_times_of_another_kind_are_refused():
    naive = pd.DataFrame({0: DAYS.astype("M8[s]")})
    zoned = naive.apply(lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    cells = [[time.to_pydatetime()] for time in zoned[0]]
    for same in zoned, zoned.to_numpy(), cells:
        assert numbers_read(zoned, same).tolist() == [[86_400], [3 * 86_400]]
        for pair in (same, naive), (naive, same):
            with pytest.raises(ValueError, match="time zone in column 0, but had"):
                numbers_read(*pair)
    with pytest.raises(ValueError, match="has durations"):
        numbers_read(naive, naive - naive)
    with pytest.raises(ValueError, match="mixes dates with a time zone and dates without"):
        numbers_read(zoned, [cells[0], [DAYS[0]]])
    with pytest.warns(UserWarning, match="numbers where the fit had dates"):
        numbers_read(naive, [[1.0]])


def test_nullable_columns_and_numbers_for_labels():
    table = pd.DataFrame({2019: [1, 2], 2020: [0.5, 1.5], 2021: [True, False]}).convert_dtypes()
    assert numbers_read(table, table.iloc[:, ::-1]).tolist() == [[1, 0.5, 1], [2, 1.5, 0]]


@pytest.mark.parametrize("estimator", [VecchiaRegressor(), ConditionalNeighborsClassifier()])
def test_gaps_are_not_fitted(estimator):
    x, y = X[:3], np.arange(3)
    masked = np.ma.masked_equal(x, x[1, 1])
    with_nat = [[0.5, np.datetime64("NaT", "D")], [1.5, DAYS[0]], [2.5, DAYS[1]]]
    for pair in (masked, y), (list(masked), y), (x, np.ma.masked_equal(y, 1)), (with_nat, y):
        with pytest.raises(ValueError, match="contains NaN"):
            estimator.fit(*pair)


def test_a_missing_duration_is_no_target():
    with pytest.raises(ValueError, match="contains NaN"):
        VecchiaRegressor().fit(X[:3], np.array([1, "NaT", 3], "m8[D]"))


@pytest.mark.thorough
def test_a_column_of_labels_gives_group_effects():
    rng = np.random.default_rng(0)
    x, lab = rng.random((60, 2)), np.resize(["a", "b", "c", "d"], 60)
    y = np.sin(4 * x[:, 0]) + (lab == "a") + 0.1 * rng.normal(size=60)
    table = pd.DataFrame({"east": x[:, 0], "lab": lab, "north": x[:, 1]})
    expected = jc.fit(jc.Matern(), x, y, groups=lab).predict(x[:5], groups=lab[:5]).mean
    for data, column in (table, "lab"), (table.to_numpy(), [-2]), (table, table.columns == "lab"):
        regressor = pickle.loads(pickle.dumps(VecchiaRegressor(group_columns=column).fit(data, y)))
        assert_allclose(regressor.predict(data[:5]), expected, rtol=1e-6)
        assert regressor.n_features_in_ == 3
    classifier = VecchiaClassifier(k=4, group_columns="lab").fit(table, y > 1)
    of_a, of_b = (classifier.predict_proba(table.assign(lab=name))[:, 1] for name in "ab")
    assert (of_a > of_b).all()
    with pytest.raises(ValueError, match="group_columns has 'vessel'"):
        VecchiaRegressor(group_columns="vessel").fit(table, y)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_model_has_the_names_and_the_labels_of_the_table(frame):
    x, days = oracles.points(60), np.datetime64("2021-05-01") + np.arange(60) % 4
    y = np.sin(4 * x[:, 0]) + np.arange(60) % 4 + 0.1 * np.cos(np.arange(60))
    old, new = (
        frame({"east": x[:, 0], "day": days.astype(f"M8[{unit}]"), "north": x[:, 1]})
        for unit in ("ns", "us")
    )
    regressor = VecchiaRegressor(group_columns=[False, True, False]).fit(old, y)
    assert regressor.feature_names_in_.tolist() == ["east", "day", "north"]
    assert "day" in regressor.model_.summary()
    by_name = regressor.model_.predict(new[["north", "east"]], groups=days).mean
    assert_allclose([regressor.predict(new), regressor.predict(old)], [by_name] * 2)
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(new[["north", "day", "east"]])
    with pytest.raises(ValueError, match="a mask of 2, but X has 3"):
        VecchiaRegressor(group_columns=[False, True]).fit(old, y)
