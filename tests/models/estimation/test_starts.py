"""Parameters of the user's own, bounds, periods, the terms of a sum, and copies of rows."""

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

X = oracles.points(150, 1)
Y = np.exp(-1) * oracles.draw(oracles.covariance(X, 0.01, 0.1))


def own(a, b, log_sd, length):
    return jnp.exp(2 * log_sd - jnp.abs(a - b).sum() / length)


def test_an_own_parameter_changes_sign_in_any_unit():
    expected = jc.fit(jc.Matern(0.5), X, Y)
    for start, unit in (0.1, 1.0), (-2e-4, 1e4):
        kernel = jc.CustomKernel(lambda a, b, s, u, r: own(a, b, s * u, r), s=start, u=unit, r=1.0)
        model = jc.fit(kernel, X, Y, fixed={"u": unit})
        found = model.kernel.parameters
        assert_allclose(model.log_likelihood, expected.log_likelihood, atol=0.02)
        assert_allclose(np.exp(2 * found["s"] * unit), expected.kernel.variance, rtol=0.1)
        error = expected.standard_errors["variance"] / expected.kernel.variance / 2
        assert_allclose(model.standard_errors["s"] * unit, error, rtol=0.1)


def test_own_variances_and_lengths_stay_positive():
    def function(a, b, weight, scale):
        squared = jnp.sum((a - b) ** 2)
        return jnp.exp(-squared / scale**2) + weight * jnp.exp(-squared / 1e-4)

    found = jc.fit(jc.CustomKernel(function, weight=0.01, scale=3.0), X, np.sin(9 * X[:, 0]))
    assert 0 < found.kernel.parameters["weight"] < 1e-6 < found.kernel.parameters["scale"] < 1


def test_bounds_hold_and_are_checked():
    kernel = jc.CustomKernel(own, log_sd=0.5, length=1.0)
    assert (
        0 < jc.fit(kernel, X, Y, bounds={"log_sd": (0, np.inf)}).kernel.parameters["log_sd"] < 0.1
    )
    model = jc.fit(jc.Matern(), X, Y, bounds={"lengthscale": (0.5, 2)})
    assert_allclose(model.kernel.lengthscale, 0.5)
    for bounds in {"length": (0, 1)}, {"lengthscale": (2, 1)}, {"lengthscale": 2}:
        with pytest.raises(ValueError, match="bounds"):
            jc.fit(jc.Matern(), X, Y, bounds=bounds)


@pytest.mark.parametrize("start", [0.8, 1.25])
def test_a_period_is_found_beside_a_trend(start):
    t = 30 * X[:, 0]
    y = t + np.sin(2 * np.pi * t) + 0.2 * np.random.default_rng(0).normal(size=150)
    model = jc.fit(jc.Matern(2.5) + jc.Periodic(start), t, y)
    assert_allclose(model.kernel.right.period, 1, atol=0.005)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [10, 11])
def test_trend_season_and_weather_each_get_their_scale(seed):
    t = np.arange(500) / 40
    truth = jc.Matern(2.5, 9.0, 200.0) + jc.Periodic(1.0, 1.3, 7.0) + jc.Matern(1.5, 0.08, 0.08)
    y = 1.3 * t + oracles.draw(np.asarray(truth(t)) + 0.09 * np.eye(500), seed)
    default = jc.fit(jc.Matern(2.5) + jc.Periodic(1.0) + jc.Matern(), t, y)
    assert default.log_likelihood > jc.fit(truth, t, y, start="kernel").log_likelihood - 1


def test_copies_of_rows_count_once():
    x, targets = X[:40], np.linspace(0, 1, 7)
    once, thrice = (
        jc.fit(jc.Matern(), np.tile(x, (r, 1)), np.tile(np.sin(9 * x[:, 0]), r)) for r in (1, 3)
    )
    assert_allclose(thrice.predict(targets), once.predict(targets), rtol=1e-3)
    assert len(thrice.y) == 120 and "80 rows are exact copies" in thrice.summary()


def test_an_exposure_without_its_logarithm_is_refused_unless_trusted():
    hours = np.random.default_rng(0).uniform(1, 10, 150)
    counts = np.random.default_rng(1).poisson(5 * hours)
    with pytest.raises(ValueError, match="pass its logarithm"):
        jc.fit(jc.Matern(), X, counts, family="poisson", offset=hours)
    held = {"lengthscale": 0.1, "variance": 1.0}
    model = jc.fit(
        jc.Matern(), X, counts, family="poisson", offset=hours, fixed=held, trust_offset=True
    )
    assert np.isfinite(model.log_likelihood)
    with pytest.raises(ValueError, match="offset reaches 100"):
        model.predict_response(X[:1], offset=100)


def test_counts_that_are_whole_to_rounding():
    counts = np.random.default_rng(1).poisson(5, 150)
    model = jc.fit(jc.Matern(), X, np.float32(counts / 7) * np.float32(7) - 1e-12, family="poisson")
    assert (model.y == counts).all()


def test_an_interval_for_an_observation_has_its_offset():
    offset = 10 + X[:, 0]
    model = jc.fit(jc.Matern(), X, Y + offset, offset=offset)
    found = model.interval(model.predict(X), "observation", offset=offset)
    assert_allclose(found, model.predict_response(X, offset=offset).interval())
    with pytest.raises(ValueError, match="offset is missing"):
        model.interval(model.predict(X), "observation")


def test_joint_variances_of_outputs_in_unlike_units():
    rows = jc.long_form(X[:30], np.c_[Y[:30], Y[30:60]] * [10, 1e-7])
    model, targets = jc.fit(jc.Coregional(jc.Matern(), 2), *rows[:2]), jc.long_form(X[60:99], 2).x
    assert_allclose(model.posterior(targets).variance(), model.predict(targets).variance, 1e-5)


def test_sizes_past_the_limits_are_refused():
    x = np.linspace(0, 1, 6000)
    for options, words in ({"k": 2001}, "k must be at most"), ({"shared": 5001}, "shared must be"):
        with pytest.raises(ValueError, match=words):
            jc.fit(jc.Matern(), x, x, **options)
        with pytest.raises(ValueError, match=words):
            jc.predictor(jc.Matern(), x, x, **options)
        with pytest.raises(ValueError, match=words):
            jc.select_pattern(jc.Matern(), x, **{"k": 4} | options)
