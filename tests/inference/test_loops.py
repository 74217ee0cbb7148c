"""What training loops need: padded rows, functions of the point, any family, paths and designs."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

KERNEL, K = jc.Matern(lengthscale=0.3), 4
X, TARGETS = oracles.points(60), oracles.points(20, seed=1)
Y = oracles.draw(oracles.covariance(X, 0.01))
ABSENT = (np.arange(60) % 3 == 0) | (np.arange(60) > 50)
PADDED = np.where(ABSENT[:, None], np.nan, X), np.where(ABSENT, np.nan, Y)
NOISE = np.where(ABSENT, np.inf, 0.01)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_absent_rows_change_nothing_and_have_no_gradient():
    def results(x, y, noise):
        pattern = jc.select_pattern(KERNEL, x, K, noise)
        value = jc.log_likelihood(KERNEL, x, y, pattern, noise, mean=0.5)
        return value, jc.predict(KERNEL, x, y, TARGETS, K, noise)

    alone = results(X[~ABSENT], Y[~ABSENT], 0.01)
    traced, slopes = jax.jit(jax.value_and_grad(results, (0, 1, 2), has_aux=True))(*PADDED, NOISE)
    for found in results(*PADDED, NOISE), traced:
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), found, alone)
    assert all(not slope[ABSENT].any() and np.isfinite(slope).all() for slope in slopes)


def test_absent_rows_in_any_pattern_and_in_a_batch():
    everything, matrix = jc.knn_pattern(X, 59), oracles.covariance(X[~ABSENT], 0.01)
    expected = oracles.profile(matrix, Y[~ABSENT], X[~ABSENT])[0]
    found = jc.log_likelihood(KERNEL, *PADDED, everything, NOISE, design=PADDED[0])
    assert_allclose(found, expected)
    pattern = jc.knn_pattern(X, K)
    batches = [{"columns": rows} for rows in np.arange(60).reshape(-1, 10)]
    whole, *parts = (
        jc.log_likelihood(KERNEL, *PADDED, pattern, NOISE, **b) for b in [{}, *batches]
    )
    assert_allclose(np.mean(parts), whole)
    with pytest.raises(ValueError, match="no data"):
        jc.select_pattern(KERNEL, X, K, np.full(60, np.inf))


def test_a_mean_and_a_noise_run_only_on_the_rows_of_a_batch():
    pattern, seen = jc.knn_pattern(X, K), []

    def mean(point):
        jax.debug.callback(seen.append, point)
        return point[0]

    for columns in None, np.arange(10):
        seen.clear()
        options = {"mean": mean, "columns": columns}
        found = jc.log_likelihood(KERNEL, X, Y, pattern, lambda point: 0.1 + point[1], **options)
        expected = jc.log_likelihood(
            KERNEL, X, Y - X[:, 0], pattern, 0.1 + X[:, 1], columns=columns
        )
        assert_allclose(found, expected)
    assert len(seen) == 10 * (K + 1)
    with pytest.raises(ValueError, match="mean must return one number"):
        jc.log_likelihood(KERNEL, X, Y, pattern, 0.1, mean=lambda point: point)


@pytest.mark.parametrize("shared", [0, pytest.param(8, marks=pytest.mark.thorough)])
def test_counts_are_predicted_as_by_dense_propagation(shared):
    counts, matrix = np.random.default_rng(0).poisson(np.exp(1 + Y)), oracles.covariance(X)
    density = lambda eta: counts * eta - np.exp(eta)  # noqa: E731
    _, values, noise = oracles.propagation(matrix, density, 1.0)
    mean, covariance = oracles.kriging(X, values - 1, TARGETS, noise)
    options = {"family": "poisson", "offset": 1.0, "shared": shared}
    found = jc.predict(KERNEL, X, counts, TARGETS, 80, **options)
    joint = jc.posterior(KERNEL, X, counts, TARGETS, 80, **options)
    assert_allclose([found.mean, joint.mean], [mean, mean], atol=2e-3)
    assert_allclose(found.variance, np.diag(covariance), rtol=5e-3)
    assert_allclose(joint.covariance(), covariance, atol=1e-3)
    with pytest.raises(ValueError, match="noise is for Gaussian"):
        jc.predict(KERNEL, X, counts, TARGETS, noise=0.1, family="poisson")


@pytest.mark.parametrize("approximate", [jc.laplace, jc.expectation_propagation])
def test_a_stale_pattern_gives_nan(approximate):
    rng, kernel = np.random.default_rng(0), jc.Matern(2.5)
    x, y = oracles.points(256), 1.0 * (rng.random(256) < 0.5)
    moved = x + 0.05 * rng.normal(size=x.shape)
    stale, fresh = (
        approximate(kernel, moved, y, jc.select_pattern(kernel, at, 10), "bernoulli")
        for at in (x, moved)
    )
    assert np.isnan(stale.log_likelihood) and not stale.converged and fresh.converged


@pytest.mark.parametrize(
    "kernel",
    [
        jc.Anisotropic(jc.Matern(0.5, 0.5), 3.0, 30.0) + jc.SquaredExponential([0.2, 1.0], 2.0),
        jc.SpaceTime(jc.Matern(1.0, 0.3, free_nu=True), 2.0) * jc.OnColumns(jc.Periodic(0.7), 0),
        jc.Warped(jc.Sphere(jc.Matern(2.5, 3000.0)), lambda point: 80 * point),
    ],
    ids=["sum", "product", "warp"],
)
def test_paths_far_from_any_data_have_the_prior_covariance(kernel):
    predictor = jc.predictor(kernel, X, Y, K, noise=1e12)
    draws, matrix = predictor.sample_paths(jax.random.key(0), 2000)(TARGETS), kernel(TARGETS)
    assert rms(np.cov(draws.T) - matrix) < 0.06 * matrix[0, 0]


PREDICTORS = {
    "plain": lambda: (jc.predictor(KERNEL, X, Y, K, 1e-4), ()),
    "shared": lambda: (jc.predictor(KERNEL, X, Y, K, 0.01, shared=8), ()),
    "counts": lambda: (jc.predictor(KERNEL, X, np.exp(Y).round(), 80, family="poisson"), ()),
    "model": lambda: (jc.fit(KERNEL, X, Y, covariates=X).predictor(), (TARGETS + 2,)),
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_paths_have_the_predictors_moments(name):
    predictor, rows = PREDICTORS[name]()
    (mean, variance), paths = (
        predictor(TARGETS, *rows),
        predictor.sample_paths(jax.random.key(0), 2000),
    )
    draws = np.asarray(paths(TARGETS, *rows))
    assert rms((draws.mean(axis=0) - mean) / variance**0.5) < 0.05
    assert rms(np.log(draws.var(axis=0) / variance)) < 0.15
    assert_allclose(paths(TARGETS[3:5], *(a[3:5] for a in rows)), draws[:, 3:5], atol=1e-9)


def test_paths_have_slopes_and_refuse_what_they_cannot_draw():
    key = jax.random.key(0)
    paths = jc.predictor(jc.Matern(2.5, 0.3), X, Y, K, 0.01).sample_paths(key, 2)
    slope = jax.jit(jax.grad(lambda paths, at: paths(at[None])[1, 0], 1))(paths, TARGETS[0])
    expected = oracles.slope(lambda at: paths(at[None])[1, 0], TARGETS[0], np.eye(2)[0], 1e-7)
    assert_allclose(slope[0], expected, rtol=1e-4)
    with pytest.raises(ValueError, match=r"posterior\(...\).sample"):
        jc.predictor(KERNEL + jc.Linear(), X, Y, K, 0.01).sample_paths(key, 2)
    with pytest.raises(ValueError, match="no replicates"):
        jc.predictor(KERNEL, X, X, K, 0.01).sample_paths(key, 2)


def test_a_design_adds_most_to_the_given_data():
    given, candidates, targets = X[:20], X[20:45], TARGETS[:5]
    noise = np.r_[np.full(45, 0.01), np.zeros(5)]
    matrix = oracles.covariance(np.vstack([given, candidates, targets]), noise)

    def entropy(picks):
        return oracles.entropy(matrix, range(45, 50), [*range(20), *picks])

    picks, gains = oracles.greedy(entropy, [*range(21, 45)], K)
    found = jc.select(KERNEL, candidates, targets, K, 0.01, mask=np.arange(25) > 0, given=given)
    assert (found.indices + 20).tolist() == list(picks)
    assert_allclose(found.gains, gains, rtol=1e-6)
    with pytest.raises(ValueError, match="given_noise"):
        jc.select(KERNEL, candidates, targets, K, jnp.ones(25), given=given)
