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
    found = jc.predict(KERNEL, X, Y[:, 0], many, k=4, noise=0.01)
    for i, target in enumerate(TARGETS):
        picks = picks_for(target, 4)
        mean, variance = oracles.kriging(X[picks], Y[picks, 0], target[None], 0.01)
        assert_allclose(found.mean[i::7], mean.item())
        assert_allclose(found.variance[i::7], variance.item())


def test_under_jit_vmap_and_grad():
    def mean(target, x):
        return jc.predict(KERNEL, x, Y[:, 0], target[None], k=4, noise=0.01).mean[0]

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
