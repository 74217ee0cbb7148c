import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator
from sklearn.utils.validation import validate_data

import jaxchol as jc
from jaxchol.sklearn import ConditionalNeighborsClassifier, VecchiaClassifier, VecchiaRegressor

WIDTH = 10  # the most features in scikit-learn's checks


@pytest.fixture(autouse=True)
def one_width(monkeypatch):
    """Append columns of zeros once the input is validated. They change no distance, and spare a
    compilation for each number of features."""

    def widened(*arguments, **options):
        result = validate_data(*arguments, **options)
        return (widen(result[0]), result[1]) if isinstance(result, tuple) else widen(result)

    monkeypatch.setattr("jaxchol.sklearn.validate_data", widened)


def widen(x):
    return np.pad(x, [(0, 0), (0, max(WIDTH - x.shape[1], 0))])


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
def test_estimator_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    failures = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert failures == {}
    assert sum(r["status"] == "passed" for r in results) > 40


def test_regressor_is_fit_and_predict():
    rng = np.random.default_rng(0)
    x, x_new = rng.random((30, WIDTH)), rng.random((5, WIDTH))
    y = np.sin(4 * x[:, 0]) + 0.1 * rng.normal(size=30)
    mean, std = VecchiaRegressor(k=2, k_predict=3).fit(x, y).predict(x_new, return_std=True)
    expected = jc.fit(jc.Matern(), x, y, k=2).predict(x_new, k=3)
    np.testing.assert_allclose([mean, std**2], expected, rtol=1e-12)


def test_classifier_is_fit_and_predict_response():
    x = np.random.default_rng(0).random((40, WIDTH))
    labels = np.where(x[:, 0] > 0.5, "wet", "dry")
    found = VecchiaClassifier(k=2, k_predict=3).fit(x[5:], labels[5:]).predict_proba(x[:5])
    model = jc.fit(jc.Matern(), x[5:], labels[5:] == "wet", k=2, family="bernoulli")
    np.testing.assert_allclose(found[:, 1], model.predict_response(x[:5], k=3).mean, rtol=1e-9)


def test_repeats_of_the_second_nearest_point_do_not_outvote_the_rest():
    x = np.array([[1, 0]] + [[0, 1.1]] * 7 + [[-1.2, 0], [0, -1.2]])
    labels = ["apart"] + ["repeated"] * 7 + ["apart"] * 2
    classifier = ConditionalNeighborsClassifier(k=3).fit(x, labels)
    assert classifier.predict([[0.0, 0.0]]).tolist() == ["apart"]


@pytest.mark.parametrize("form", [lambda t: t[:, None], lambda t: pd.DataFrame({"t": t})])
def test_dates_may_come_in_another_unit(form):
    days = np.datetime64("2020-01-01") + np.arange(40)
    y = np.sin(np.arange(40) / 4)
    regressor = VecchiaRegressor(k=4, k_predict=8).fit(form(days), y)
    noon = days[5:30] + np.timedelta64(12, "h")
    for unit in "h", "s", "ns":
        found = regressor.predict(form(noon.astype(f"M8[{unit}]")))
        np.testing.assert_allclose(found, np.sin((np.arange(5, 30) + 0.5) / 4), atol=0.01)
    with pytest.raises(ValueError, match="NaN"):
        regressor.predict(form(np.array(["NaT"], "M8[s]")))
