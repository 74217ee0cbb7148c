"""`expectation_propagation`, against a dense version and against sums over a grid."""

import distributions
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxchol as jc

KERNEL = jc.Matern(1.5, 0.3)
X = oracles.points(12)
X[5] = X[4]
FIELD = oracles.draw(oracles.covariance(X, 1e-12))
FULL = jc.knn_pattern(X, 11)
FAMILIES = [
    pytest.param(name, marks=[pytest.mark.thorough] * (name != "poisson"))
    for name in ("poisson", "logit", "student", "censored")
]


@pytest.mark.parametrize("name", FAMILIES)
def test_nothing_dropped(name):
    y, matrix = distributions.draw(name, FIELD + X[:, 0]), oracles.covariance(X)
    value, values, noise = oracles.propagation(matrix, distributions.log_density(name, y), X[:, 0])
    weights = np.linalg.solve(matrix + np.diag(noise), matrix)
    found = jc.expectation_propagation(KERNEL, X, y, FULL, distributions.ALL[name][0], X[:, 0])
    assert found.converged and not found.repaired
    assert_allclose(found.log_likelihood, value, atol=1e-4)
    assert_allclose(found.mean, X[:, 0] + (values - X[:, 0]) @ weights, atol=1e-4)
    assert_allclose(found.variance, np.diag(matrix - matrix @ weights), atol=1e-4)


def test_rows_that_are_independent_have_their_exact_moments():
    y, eta = np.array([0, 1, 3, 40, 1e4, 0] * 2), np.linspace(-14, 14, 200_001)[:, None]
    terms = distributions.log_density("poisson", y)(eta) - eta**2 / 8
    shares, total = np.exp(terms - logsumexp(terms, axis=0)[None]), logsumexp(-(eta**2) / 8)
    mean = (shares * eta).sum(axis=0)
    x = np.column_stack([100 * np.arange(12.0), np.zeros(12)])
    found = jc.expectation_propagation(jc.Matern(1.5, 0.3, 4.0), x, y, FULL, "poisson")
    assert_allclose(found.log_likelihood, np.sum(logsumexp(terms, axis=0) - total), atol=1e-5)
    assert_allclose(found.mean, mean, atol=1e-5)
    assert_allclose(found.variance, (shares * (eta - mean[None]) ** 2).sum(axis=0), rtol=1e-4)


@pytest.mark.thorough
def test_derivatives_of_every_result_in_everything():
    x = oracles.points(40)
    y, pattern = distributions.draw("negative", np.sin(5 * x[:, 0])), jc.knn_pattern(x, 3)

    def results(at):
        family, moved = jc.families.NegativeBinomial(at[2]), x * at[3:5][None]
        arguments = jc.Matern(1.5, *at[:2]), moved, y, pattern, family, at[5] * x[:, 1]
        value, mean, variance, *_ = jc.expectation_propagation(*arguments)
        return (found := jnp.stack([value, mean @ x[:, 0], variance @ x[:, 1]])), found

    at, both = np.array([0.3, 1.2, 2, 1, 0.8, 0.5]), jax.jit(jax.jacrev(results, has_aux=True))
    slopes = [oracles.slope(lambda at: both(at)[1], at, unit, 1e-3) for unit in np.eye(6)]
    assert_allclose(both(at)[0], np.transpose(slopes), rtol=2e-3, atol=2e-3)


def test_no_fixed_point_gives_no_number():
    found = jc.expectation_propagation(KERNEL, X, np.ones(12), FULL, "poisson", 1e9)
    assert not found.converged and np.isnan([found.log_likelihood, *found.mean]).all()
    with pytest.raises(ValueError, match="whole number"):
        jc.expectation_propagation(KERNEL, X, np.full(12, 0.5), FULL, "poisson")
