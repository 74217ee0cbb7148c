"""The distribution itself. docs/ecosystem.md runs it under NUTS."""

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxchol as jc
from jaxchol.numpyro import VecchiaNormal

X, LOC = oracles.points(5), np.arange(5.0)
DENSE = multivariate_normal(LOC, oracles.covariance(X, 0.1))


def distribution(lengthscale=0.3, loc=LOC):
    return VecchiaNormal(jc.Matern(lengthscale=lengthscale), X, jc.knn_pattern(X, k=4), 0.1, loc)


def test_density_is_the_dense_one_when_nothing_is_dropped():
    values = DENSE.rvs((2, 3), random_state=0)
    found = jax.jit(VecchiaNormal.log_prob)(distribution(), values)  # it is a pytree
    assert_allclose(found, DENSE.logpdf(values), strict=True)
    assert_allclose(distribution().entropy(), DENSE.entropy())


def test_draws_have_its_mean_and_covariance():
    draws = np.asarray(distribution().sample(jax.random.key(0), (200, 100)))
    assert draws.shape == (200, 100, 5)
    assert_allclose(draws.mean(axis=(0, 1)), LOC, atol=0.03)
    assert_allclose(np.cov(draws.reshape(-1, 5).T), DENSE.cov, atol=0.04)
    assert jax.eval_shape(distribution().sample, jax.random.key(0)).shape == (5,)


def test_bad_shapes():
    with pytest.raises(ValueError, match="loc must be one number or have shape"):
        distribution(loc=LOC[:, None])
    with pytest.raises(ValueError, match="value must have shape"):
        distribution().log_prob(LOC[:, None])
