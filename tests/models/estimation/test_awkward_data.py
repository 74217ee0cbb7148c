"""Default fits against a dense Gaussian process, on designs that mislead a local search."""

import sys

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxchol as jc

N = 200
ONES = np.ones((N, 1))


def design(kind, rng):
    """Points, and the least and greatest length that they can tell."""
    uniform = rng.random((N, 2))
    if kind == "clusters":
        width = 10 ** rng.uniform(-5, -2)
        return rng.random((8, 2))[np.arange(N) % 8] + width * uniform, (width / 4, width)
    if kind == "lines":
        return np.column_stack([uniform[:, 0], np.arange(N) % 4 / 4]), (0.03, 0.4)
    if kind == "repeats":
        return uniform[np.arange(N) % 40], (0.1, 0.4)
    return uniform, (0.06, 0.4)


def dense(x, y, length, variance, noise):
    return oracles.profile(oracles.covariance(x, noise, length, variance), y, ONES)[0]


def estimates(model):
    return model.kernel.lengthscale, model.kernel.variance, model.noise


@pytest.mark.parametrize("k", [None, 20])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["clusters", "lines", "repeats", "uniform"])
def test_the_fit_is_near_the_dense_optimum(kind, seed, k):
    rng = np.random.default_rng([seed, len(kind)])
    x, lengths = design(kind, rng)
    unit, variance, share = 10 ** rng.uniform([-3, -4, -4], [5, 4, 0])
    x, length = unit * x, unit * np.exp(rng.uniform(*np.log(lengths)))
    truth = length, variance, share * variance
    y = oracles.draw(oracles.covariance(x, truth[2], *truth[:2]), seed)
    best = scipy.optimize.minimize(
        lambda logs: -dense(x, y, *truth * np.exp(logs)),
        np.zeros(3),
        bounds=[(-3, 3)] * 3,
        tol=1e-4,
    )
    model = jc.fit(jc.Matern(), x, y, k)
    assert model.converged and dense(x, y, *estimates(model)) > -best.fun - 2


def test_repeated_rows_are_exact_when_no_site_is_dropped():
    rng = np.random.default_rng(0)
    x, covariate, known = oracles.points(9)[np.arange(N) % 9], rng.normal(size=N), rng.random(N)
    y = oracles.draw(oracles.covariance(x, 0.5 + known), shape=(2,)) + covariate[:, None]
    model = jc.fit(jc.Matern(), x, y, 8, covariate, known_noise=known, reml=True)

    def exact(logs):
        length, variance, noise = estimates(model) * np.exp(logs)
        matrix = oracles.covariance(x, noise + known, length, variance)
        return oracles.profile(matrix, y, np.column_stack([ONES, covariate]), reml=True)

    value, coefficients, _ = exact(np.zeros(3))
    assert_allclose(model.log_likelihood, value)
    assert_allclose(model.coefficients, coefficients[1:])
    assert scipy.optimize.minimize(lambda logs: -exact(logs)[0], np.zeros(3)).fun > -value - 1e-3


def test_cycles_on_a_trend_are_not_noise():
    x = np.linspace(0, 1, N)
    y = 4 * x + np.sin(30 * np.pi * x) + 0.1 * np.random.default_rng(0).normal(size=N)
    assert 0.08 < jc.fit(jc.SquaredExponential(), x, y).noise ** 0.5 < 0.13


def test_wild_rows_that_their_noise_declares():
    rng, x = np.random.default_rng(0), oracles.points(N)
    known = np.where(np.arange(N) % 10, 0.01, 1e14)
    y = oracles.draw(oracles.covariance(x, 0.01)) + np.sqrt(known - 0.01) * rng.normal(size=N)
    tame = known < 1
    found = jc.fit(jc.Matern(), x, y, known_noise=known)
    expected = jc.fit(jc.Matern(), x[tame], y[tame], known_noise=0.01)
    assert_allclose(estimates(found)[:2], estimates(expected)[:2], rtol=0.1)


@pytest.mark.parametrize("k", [None, 20])
@pytest.mark.parametrize("fixed", [None, {"noise": 0.0}])
def test_a_smooth_simulator_with_an_idle_and_a_constant_input(fixed, k):
    x, targets = (np.column_stack([oracles.points(N, 3, seed), 0.1 * ONES]) for seed in (0, 1))

    def simulator(x):
        return np.exp(2 * x[:, 0]) * np.cos(5 * x[:, 1])

    model = jc.fit(jc.SquaredExponential(np.ones(4)), x, simulator(x), k, fixed=fixed)
    assert any("float64" in note for note in model.notes) and model.converged
    assert np.std(model.predict(targets).mean - simulator(targets)) < 2e-3
    assert_allclose(model.predict(x.astype(np.float32)).mean, model.y, atol=1e-3)


@pytest.mark.parametrize("k", [None, 20])
def test_a_small_wave_on_a_steep_trend_is_covered(k):
    x, targets = oracles.points(N, 1), oracles.points(N, 1, seed=1)
    model = jc.fit(jc.SquaredExponential(), x, 1e6 * x[:, 0] + np.sin(60 * x[:, 0]), k)
    truth = 1e6 * targets[:, 0] + np.sin(60 * targets[:, 0])
    assert jc.scores(model.predict(targets), truth, model.noise).coverage > 0.85


@pytest.mark.parametrize("k", [None, 3])
def test_a_gradient_that_is_nan_is_named(k):
    kernel = jc.CustomKernel(
        lambda a, b, scale: jnp.exp(-jnp.linalg.norm((a - b) / scale)), scale=1.0
    )
    with pytest.raises(ValueError, match="square root"):
        jc.fit(kernel, oracles.points(20), np.arange(20), k=k)


def test_without_standard_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    x = oracles.points(N)
    assert jc.fit(jc.Matern(), x, oracles.draw(oracles.covariance(x, 0.1)), progress=True).converged


@pytest.mark.thorough
def test_the_order_of_unlike_terms_does_not_decide_which_takes_the_trend():
    t, rng = np.arange(400) / 10, np.random.default_rng(1)
    weather = oracles.draw(oracles.matern(t[:, None], t[:, None], 0.8, 0.2), seed=2)
    y = 0.8 * t + 0.012 * t**2 + weather + 0.2 * rng.normal(size=len(t))
    first = jc.fit(jc.SquaredExponential() + jc.Matern(), t, y)
    second = jc.fit(jc.Matern() + jc.SquaredExponential(), t, y)
    assert_allclose(first.log_likelihood, second.log_likelihood, atol=0.6)
    assert first.kernel.left.lengthscale > 10 * first.kernel.right.lengthscale
