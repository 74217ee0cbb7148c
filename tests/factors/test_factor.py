import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxchol as jc

KERNEL = jc.Matern(lengthscale=0.3)
X = oracles.points(200)
NOISE = 0.01 + 0.1 * X[:, 0]
MATRIX = oracles.covariance(X, NOISE)


@pytest.fixture(scope="module", params=["nearest", "supernodes"])
def factors(request):
    lone = request.param == "nearest"
    pattern = jc.knn_pattern(X, 4) if lone else jc.ball_pattern(X, 2.5, aggregate=1.5)
    dense = oracles.factor(MATRIX, oracles.conditioning_sets(pattern))
    return jc.factor(KERNEL, X, pattern, NOISE), dense, pattern


def test_entries_and_exports(factors):
    found, dense, pattern = factors
    expected = dense[np.ix_(pattern.order, pattern.order)]
    assert_allclose(found.to_scipy().toarray(), expected, atol=1e-10)
    assert found.to_scipy().nnz == pattern.nnz
    assert_allclose(jax.jit(lambda L: L.to_bcoo().todense())(found), expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(200,), (200, 3)])
def test_products_and_solves(factors, shape):
    found, dense, _ = factors
    b = np.random.default_rng(0).normal(size=shape)
    assert_allclose(found.solve(b), dense @ dense.T @ b, atol=1e-9)
    assert_allclose(found.whiten(b), dense.T @ b, atol=1e-10)
    assert_allclose(found.unwhiten(b), np.linalg.solve(dense.T, b), atol=1e-10)


def test_logdet_and_divergence(factors):
    found, dense, _ = factors
    precision, other = dense @ dense.T, oracles.covariance(X, 0.2)
    assert_allclose(found.logdet(), -np.linalg.slogdet(precision)[1])
    expected = np.trace(precision @ other) - len(X) - np.linalg.slogdet(precision @ other)[1]
    assert_allclose(found.kl_divergence(other), expected / 2)


def test_samples_have_the_factors_covariance(factors):
    found, dense, _ = factors
    white = dense.T @ found.sample(jax.random.key(0), 4000)
    assert np.abs(white @ white.T / 4000 - np.eye(len(X))).max() < 6 * np.sqrt(2 / 4000)


def test_unwhiten_is_differentiable_under_jit():
    pattern, z = jc.knn_pattern(X, 4), np.sin(np.arange(200.0))
    sets = oracles.conditioning_sets(pattern)

    def found(theta):
        lower = jc.factor(jc.Matern(lengthscale=theta[0]), X, pattern, NOISE)
        return (lower.unwhiten(z + theta[1]) ** 2).sum()

    def expected(theta):
        dense = oracles.factor(oracles.covariance(X, NOISE, theta[0]), sets)
        return (np.linalg.solve(dense.T, z + theta[1]) ** 2).sum()

    theta = np.array([0.3, 0.1])
    slopes = [oracles.slope(expected, theta, direction) for direction in np.eye(2)]
    assert_allclose(jax.jit(jax.grad(found))(theta), slopes, rtol=1e-6)


def test_nothing_dropped_is_exact_also_for_wide_columns():
    x, y = X[:110], np.sin(np.arange(110))
    matrix, pattern = oracles.covariance(x, 0.01), jc.knn_pattern(x, 1000)
    assert_allclose(jc.factor(KERNEL, x, pattern, 0.01).solve(matrix), np.eye(110), atol=1e-10)
    expected = multivariate_normal(cov=matrix).logpdf(y)
    assert_allclose(jc.log_likelihood(KERNEL, x, y, pattern, 0.01), expected)


def test_supernodes_one_at_a_time_and_side_by_side():
    # A direct call takes them in turn; under jit they fill the lanes of a vector.
    pattern = jc.ball_pattern(X, 3, aggregate=1.5)
    expected = oracles.factor(oracles.covariance(X, NOISE), oracles.conditioning_sets(pattern))
    for factor in jc.factor, jax.jit(jc.factor):
        found = factor(KERNEL, X, pattern, NOISE).to_scipy().toarray()
        assert_allclose(found, expected[np.ix_(pattern.order, pattern.order)], atol=1e-9)
    with pytest.raises(ValueError, match="not positive definite"):
        jc.factor(jc.SquaredExponential(lengthscale=5.0), X, pattern)


def test_several_size_classes():
    x = oracles.points(2500)
    order = np.arange(len(x))
    lists = [order[i + 1 : i + (3 if i % 50 else 40)] for i in order]
    pattern = jc.custom_pattern(order, lists)
    assert len(pattern._blocks) == 2
    matrix, y = oracles.covariance(x, 0.1), np.sin(order)
    found = jc.factor(KERNEL, x, pattern, 0.1)
    assert_allclose(found.to_scipy().toarray(), oracles.factor(matrix, lists), atol=1e-10)
    terms, columns = oracles.terms(matrix, lists, y), np.array([0, 7, 50, 2499])
    assert_allclose(jc.log_likelihood(KERNEL, x, y, pattern, 0.1), terms.sum())
    batch = jc.log_likelihood(KERNEL, x, y, pattern, 0.1, columns=columns)
    assert_allclose(batch, terms[columns].mean() * len(x))


def test_traced_points_with_a_nan_spoil_every_result():
    @jax.jit
    def results(x):
        root = jc.factor(KERNEL, x, jc.knn_pattern(x, 2), 0.1)
        return root.whiten(X[:9, 0]), root.unwhiten(X[:9, 0]), root.solve(X[:9, 0])

    assert np.isnan(results(np.vstack([X[:8], [np.nan, 0]]))).all()
