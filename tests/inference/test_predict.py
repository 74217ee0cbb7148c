import functools

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxchol as jc

KERNEL = jc.Matern(lengthscale=0.3)
X, TARGETS = oracles.points(30), oracles.points(7, seed=1)
Y = oracles.draw(oracles.covariance(X, 0.01), shape=(2,))


@pytest.mark.parametrize("noise", [0.0, 0.1 * X[:, 0]])
def test_nothing_dropped_is_kriging_also_on_data_points(noise):
    targets = np.vstack([TARGETS, X[:5]])
    mean, covariance = oracles.kriging(X, Y, targets, noise)
    found = jc.predict(KERNEL, X, Y, targets, k=99, noise=noise)
    assert_allclose(found.mean, mean, atol=1e-9)
    assert_allclose(found.variance, covariance.diagonal(), atol=1e-11)
    assert (found.variance >= 0).all()


def picks_for(target, k, x=X):
    near = np.linalg.norm(x - target, axis=1).argsort()[: 3 * k]
    matrix = oracles.covariance(np.vstack([x, target]), np.append(np.full(len(x), 0.01), 0))
    return oracles.greedy(functools.partial(oracles.entropy, matrix, [len(x)]), near, k)[0]


def test_conditions_on_the_greedy_picks_in_any_batch():
    many = np.tile(TARGETS, (700, 1))
    found = jc.predict(KERNEL, X, Y[:, 0], many, k=4, noise=0.01, candidates=12)
    for i, target in enumerate(TARGETS):
        picks = picks_for(target, 4)
        mean, variance = oracles.kriging(X[picks], Y[picks, 0], target[None], 0.01)
        assert_allclose(found.mean[i::7], mean.item())
        assert_allclose(found.variance[i::7], variance.item())


def test_under_jit_vmap_and_grad():
    def mean(target, x):
        return jc.predict(KERNEL, x, Y[:, 0], target[None], k=4, noise=0.01, candidates=12).mean[0]

    targets = np.vstack([TARGETS, [np.nan, 0]])
    means, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean), (0, None)))(targets, X)
    assert np.isnan(means[-1])
    picks = picks_for(TARGETS[0], 4)

    def expected(target):
        return oracles.kriging(X[picks], Y[picks, 0], target[None], 0.01)[0].item()

    assert_allclose(means[0], expected(TARGETS[0]))
    assert_allclose(slopes[0], [oracles.slope(expected, TARGETS[0], d) for d in np.eye(2)], 1e-6)
    moved = jax.vmap(mean, (0, 0))(np.stack([TARGETS[0], TARGETS[0] + 1]), np.stack([X, X + 1]))
    assert_allclose(moved, means[0])


@pytest.mark.parametrize("dimensions", [2, 784])
def test_classification_is_the_vote_of_the_picks(dimensions):
    x, targets = (oracles.points(n, dimensions, seed=n) / dimensions**0.5 for n in (40, 12))
    labels = np.random.default_rng(0).choice(["ant", "bee", "cat"], 40)
    votes = [list(labels[picks_for(target, 4, x)]) for target in targets]
    expected = [max(vote, key=vote.count) for vote in votes]
    assert_array_equal(jc.classify(KERNEL, x, labels, targets, k=4, noise=0.01), expected)


def test_rows_at_one_site_count_as_their_weighted_mean():
    rng = np.random.default_rng(0)
    x, noise = np.repeat(X[:9], 50, axis=0), rng.uniform(0.1, 2, 450)
    noise[70], y = 0, rng.normal(size=450)
    mean, covariance = oracles.kriging(x, y, TARGETS, noise)
    for call in jc.predict, jax.jit(jc.predict, static_argnums=4):
        found = call(KERNEL, x, y, TARGETS, 9, noise)
        assert_allclose(found, (mean, covariance.diagonal()), atol=1e-9)
    noise[71] = 0
    assert np.isnan(call(KERNEL, x, y, TARGETS, 9, noise)).all()


def test_selection_sees_the_next_survey_line():
    x = np.column_stack([np.tile(np.linspace(0, 1, 600), 3), np.repeat([0, 0.25, 0.5], 600)])
    targets = TARGETS * [1, 0.5]
    exact = oracles.kriging(x, x[:, 0], targets, 1e-4)[1].diagonal()
    scales, nearest = (
        jc.predict(KERNEL, x, x[:, 0], targets, noise=1e-4, candidates=c).variance / exact
        for c in (None, 120)
    )
    assert scales.max() < 1.1 and nearest.max() > 1.5


@pytest.mark.thorough
def test_a_predictor_has_every_derivative_of_kriging():
    def summed(mean, variance):
        return (mean**2).sum() + variance.sum()

    def ours(theta):
        kernel = jc.Matern(2.5, theta[0])
        return summed(*jc.predictor(kernel, X, theta[1] * Y, 30, theta[2])(theta[3] * TARGETS))

    def dense(theta):
        kernel = jc.Matern(2.5, theta[0])
        cross = kernel(X, theta[3] * TARGETS)
        weights = jax.numpy.linalg.solve(kernel(X) + theta[2] * np.eye(30), cross)
        return summed(weights.T @ (theta[1] * Y), 1 - (weights * cross).sum(axis=0))

    theta = np.array([0.3, 2.0, 0.05, 0.9])
    for derivative in jax.grad, jax.hessian:
        assert_allclose(*(jax.jit(derivative(f))(theta) for f in (ours, dense)), rtol=1e-7)
