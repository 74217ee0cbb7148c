import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

KERNEL = jc.Matern(lengthscale=0.3)
X, TARGETS = oracles.points(14), oracles.points(6, seed=1)
Y = oracles.draw(oracles.covariance(X, 0.01), shape=(3,))


def assert_is(found, mean, covariance):
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.covariance(), covariance, atol=1e-10)
    assert_allclose(found.variance(), covariance.diagonal(), atol=1e-10)


def test_nothing_dropped_is_the_dense_posterior():
    mean, covariance = oracles.kriging(X, Y, TARGETS, 0.01)
    found = jc.posterior(KERNEL, X, Y, TARGETS, k=99, noise=0.01)
    assert_is(found, mean, covariance)
    assert_allclose(found.logdet(), np.linalg.slogdet(covariance)[1])
    draws = found.sample(jax.random.key(0), 5000) - mean[..., None]
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.reshape(6, -1))
    assert np.abs(white @ white.T / 15_000 - np.eye(6)).max() < 0.05


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_targets_may_repeat_and_lie_on_data(noise):
    targets = np.vstack([X[3], TARGETS[:4], TARGETS[1], X[3], X[0], TARGETS[0] + 1e-12])
    found = jc.posterior(KERNEL, X, Y, targets, k=99, noise=noise)
    assert_is(found, *oracles.kriging(X, Y, targets, noise))
    assert found.logdet() == -np.inf


def test_all_targets_known():
    found = jc.posterior(KERNEL, X, Y, X[:2])
    assert_is(found, Y[:2], np.zeros((2, 2)))
    assert_allclose(found.sample(jax.random.key(0)), Y[:2])


def test_a_given_pattern_with_supernodes_and_many_targets():
    x, targets = oracles.points(60), oracles.points(150, seed=1)
    joint, y = np.vstack([targets, x]), np.sin(5 * x[:, 0])
    pattern = jc.ball_pattern(joint, 2, aggregate=1.5, order=jc.joint_order(x, targets))
    matrix = oracles.covariance(joint, np.repeat([0, 0.01], [150, 60]))
    lower = oracles.factor(matrix, oracles.conditioning_sets(pattern))
    precision = lower @ lower.T
    covariance = np.linalg.inv(precision[:150, :150])
    found = jc.posterior(KERNEL, x, y, targets, noise=0.01, pattern=pattern)
    assert_is(found, -covariance @ precision[:150, 150:] @ y, covariance)
    with pytest.raises(ValueError, match="targets first"):
        jc.posterior(KERNEL, x, y, targets, noise=0.01, pattern=jc.knn_pattern(joint, 3))


@pytest.mark.parametrize(("dimensions", "side"), [(1, 900), (2, 30)])
def test_a_smooth_kernel_on_a_fine_grid(dimensions, side):
    kernel, x = jc.SquaredExponential(0.25), oracles.points(100, dimensions)
    targets = np.indices([side] * dimensions).reshape(dimensions, -1).T / side
    matrix, cross = np.asarray(kernel(x)) + 0.01 * np.eye(100), np.asarray(kernel(x, targets))
    y, weights = oracles.draw(matrix), np.linalg.solve(matrix, cross)
    sd = np.sqrt(1 - (weights * cross).sum(axis=0))
    found = jc.posterior(kernel, x, y, targets, noise=0.01)
    assert np.abs((found.mean - weights.T @ y) / sd).max() < 1
    assert np.abs(np.log(found.variance() ** 0.5 / sd)).max() < 0.3


@pytest.mark.parametrize("kernel", [jc.Matern(0.5, 0.3), jc.SquaredExponential(0.2)])
def test_many_variances_are_close_to_the_exact_ones(kernel):
    x, targets = oracles.points(200) / 2, oracles.points(3000, seed=1)
    targets[:1000] = 0.7 + targets[:1000] / 100
    targets[7], targets[8] = targets[2000], x[0]
    found = jc.posterior(kernel, x, x[:, 0], targets, k=10, noise=0.01)
    assert_allclose(found.variance(), found.variance(exact=True), rtol=0.02)
