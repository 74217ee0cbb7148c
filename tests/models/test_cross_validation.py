import types

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxchol as jc
from jaxchol._src.models import cross_validation
from jaxchol._src.models.cross_validation import station_columns

X = oracles.points(30)
Y = oracles.draw(oracles.covariance(X, 0.1))
ROWS = np.arange(30)
REGIONS = np.array(["north", "east", "south"])[np.digitize(X[:, 0], [0.2, 0.5])]
TABLE = pd.DataFrame({"depth": X[:, 1] ** 2, "soil": ["sand", "clay"] * 15}, index=ROWS[::-1])


@pytest.fixture
def calls(monkeypatch):
    """What reaches `fit` and `predict`. Each prediction is its point and its fold's number."""
    made = []

    def fit(kernel, x, y, **options):
        def predict(x_new, **more):
            made.append(types.SimpleNamespace(x=x, y=y, options=options, x_new=x_new, more=more))
            return jc.Prediction(x_new[:, 0], np.full(len(x_new), len(made) - 1.0))

        return types.SimpleNamespace(predict=predict, converged=options.get("k") != 1)

    monkeypatch.setattr(cross_validation, "fit", fit)
    return made


@pytest.mark.thorough
def test_each_fold_is_dense_kriging_from_the_others():
    offset, known_noise = np.sin(ROWS), ROWS / 100
    fixed = {"lengthscale": 0.3, "variance": 1.0, "noise": 0.1}
    options = {"covariates": TABLE, "offset": offset, "known_noise": known_noise, "fixed": fixed}
    found = jc.cross_validate(jc.Matern(), X, Y + offset, folds=REGIONS, **options)
    design = np.column_stack([np.ones(30), TABLE["depth"], TABLE["soil"] == "sand"])
    for region in set(REGIONS):
        new, old = region == REGIONS, region != REGIONS
        matrix = oracles.covariance(X[old], 0.1) + np.diag(known_noise[old])
        _, coefficients, spread = oracles.profile(matrix, Y[old], design[old])
        cross = oracles.matern(X[old], X[new])
        weights = np.linalg.solve(matrix, cross)
        left = design[new] - weights.T @ design[old]
        assert_allclose(found.mean[new], weights.T @ Y[old] + left @ coefficients, atol=1e-8)
        variance = 1 - np.diag(cross.T @ weights - left @ spread @ left.T)
        assert_allclose(found.variance[new], variance, rtol=1e-7)
    assert jc.scores(found, Y).rmse == pytest.approx(np.mean((found.mean - Y) ** 2) ** 0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("is_binomial", "sites", "shared", "levels"),
    [(False, 700, 0, 0), (False, 400, 8, 0), (False, 700, 0, 90), (True, 400, 0, 90)],
)
def test_unequal_folds_compile_once_and_match_plain_fits(
    is_binomial, sites, shared, levels, monkeypatch, caplog
):
    rng = np.random.default_rng(0)
    x, trials = oracles.points(sites)[np.arange(700) % sites], rng.integers(1, 9, 700)
    groups, folds = (levels * x[:, 1]).astype(int), np.digitize(x[:, 1], [0.1, 0.3, 0.6])
    y = rng.binomial(trials, 0.2 + 0.4 * x[:, 0] + groups % 3 / 10)
    by_row = {"trials": trials} if is_binomial else {"known_noise": trials / 9}

    def grouped(rows):
        return {"groups": groups[rows]} if levels else {}

    def options(rows):
        own = {"k": 5, "shared": shared, "latent": is_binomial} | grouped(rows)
        if is_binomial:
            return own | {"family": jc.families.Binomial(trials[rows])}
        return own | {"known_noise": by_row["known_noise"][rows]}

    def compilations():
        return sum(record.getMessage().startswith("Compiling") for record in caplog.records)

    def fit(*arguments, **keywords):
        counts.append(compilations())
        return jc.fit(*arguments, **keywords)

    counts = []
    monkeypatch.setattr(cross_validation, "fit", fit)  # which also makes every program new
    with jax.log_compiles():
        found = jc.cross_validate(jc.Matern(), x, y, folds=folds, **options(slice(None)))
    assert counts[0] < counts[1] == compilations()
    # This fold was padded, but kept the size of its k-d tree, on which a latent order depends.
    model = jc.fit(jc.Matern(), x[folds != 1], y[folds != 1], **options(folds != 1))
    expected = model.predict(x[folds == 1], **grouped(folds == 1))
    assert_allclose(np.array(found)[:, folds == 1], expected, atol=1e-5)
    assert np.isfinite(model.scores(found, y, **by_row)["log_score"])


@pytest.mark.parametrize(
    "folds",
    [
        REGIONS.tolist(),
        pd.Series(REGIONS, index=ROWS[::-1], dtype="category"),
        np.char.count(REGIONS, "o") + np.char.count(REGIONS, "u") + np.datetime64("2020-01-01"),
        pd.DataFrame({"a": REGIONS == "north", "b": (REGIONS == "east") / 2}),
    ],
)
def test_labels_of_any_kind(folds, calls):
    found = jc.cross_validate(jc.Matern(), X, Y, folds=folds)
    assert_array_equal(found.mean, X[:, 0])
    assert_array_equal(found.variance, pd.factorize(REGIONS)[0])
    assert "groups" not in calls[0].options | calls[0].more


def test_a_count_deals_whole_sites_evenly(calls):
    folds = jc.cross_validate(jc.Matern(), X[ROWS % 10], Y, folds=3).variance.reshape(3, 10)
    assert (folds == folds[0]).all() and np.bincount(folds[0].astype(int)).tolist() == [4, 3, 3]


@pytest.mark.parametrize("form", [np.array, list, lambda a: pd.DataFrame(a, index=ROWS[::-1])])
def test_what_a_row_knows_goes_with_it(form, calls):
    family, groups = jc.families.Censored(pd.Series(-Y, ROWS[::-1])), np.c_[ROWS, ROWS % 3]
    options = {"family": family, "offset": list(2 * Y), "groups": form(groups), "k": 3}
    jc.cross_validate(jc.Matern(), X, Y, folds=REGIONS, covariates=X[:, 1], **options)
    for call in calls:
        assert_array_equal(
            [-call.options["family"].limit, call.options["offset"] / 2], [call.y] * 2
        )
        for points, given in (call.x, call.options), (call.x_new, call.more):
            assert_array_equal(X[given["groups"].codes[:, 0]], points)
            assert_array_equal(given["covariates"], points[:, 1:])
        assert call.options["k"] == 3


def test_an_unfinished_fit_is_named(calls):
    with pytest.warns(UserWarning, match="without fold (True|False) did not converge"):
        jc.cross_validate(jc.Matern(), X, Y, folds=ROWS < 9, k=1)


def lone(level):
    return TABLE.assign(soil=np.where(REGIONS == "east", level, TABLE["soil"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 0.2}, "whole number"),
        ({"folds": 31}, "x has 30 sites"),
        ({"folds": "region"}, r"folds must have shape \(30,\)"),
        ({"folds": REGIONS[1:]}, r"folds must have shape \(30,\)"),
        ({"folds": ["all"] * 30}, "every row in fold 'all'"),
        ({"folds": np.where(ROWS == 7, np.nan, ROWS % 2)}, "missing label.* row 7"),
        ({"groups": ROWS[1:]}, r"groups must have shape \(30,\)"),
        ({"groups": REGIONS == "east"}, "only one level outside fold 'east'"),
        ({"covariates": lone("peat")}, "'peat' of column 'soil' only in fold 'east'"),
        ({"covariates": lone("ash")}, "'ash' of column 'soil' only in fold 'east'"),
        ({"covariates": REGIONS[0] == REGIONS}, f"without fold '{REGIONS[0]}'.*collinear"),
        ({"family": "poisson", "y": np.where(ROWS == 29, -1, 1)}, "row 29 is -1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jc.cross_validate(jc.Matern(), X, **{"y": Y, "folds": REGIONS} | options)


def test_a_station_keeps_its_rows_whatever_else_x_holds():
    rng = np.random.default_rng(0)
    places, times = np.repeat(rng.random((6, 2)), 20, axis=0), np.tile(np.arange(20.0), 6)
    grid = np.repeat(np.indices((4, 5)).reshape(2, -1).T * 1.0, 6, axis=0)
    rain, scattered = rng.normal(size=120), rng.random((120, 3))
    for x, trailing, expected in (
        (np.c_[places, rain], 0, places),
        (np.c_[times, places, rain], 0, places),
        (np.c_[grid, rain], 0, grid),
        (np.c_[places[:, 0], times], 1, places[:, :1]),
        (np.c_[0 * places, times], 1, np.c_[0 * places, times]),
        (scattered, 0, scattered),
    ):
        np.testing.assert_array_equal(station_columns(x, trailing), expected)
    with pytest.raises(ValueError, match="x has 6 sites"):
        jc.cross_validate(jc.Matern(), np.c_[places, rain], rain, folds=7)
