"""The coefficients of the mean, against dense algebra."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from jaxchol._src.conditioning.moments import Moments
from jaxchol._src.models.specification.coefficients import Block, CoefficientPrior

X = oracles.points(30)
MATRIX = oracles.covariance(X, 0.1)
DESIGN, Y = np.column_stack([np.ones(30), 1e4 * X]), oracles.draw(MATRIX, shape=(2,))


@pytest.mark.parametrize("prior", [[0, 0, 0], [0, 2e8, 5e7]], ids=["flat", "normal"])
def test_they_have_the_dense_posterior(prior):
    block = Block.of(DESIGN).with_prior(CoefficientPrior(np.zeros((3, 2)), np.diag(prior)))
    stacked = np.hstack([block.columns, Y])
    gram = stacked.T @ np.linalg.solve(MATRIX, stacked)
    gram[:3, :3] += block.prior_precision
    found = block.profile(Moments(gram, 0.0), False).coefficients

    covariance = np.linalg.inv(DESIGN.T @ np.linalg.solve(MATRIX, DESIGN) + np.diag(prior))
    assert_allclose(found.covariance, covariance)
    assert_allclose(found.mean, covariance @ DESIGN.T @ np.linalg.solve(MATRIX, Y))
    assert_allclose(found.root @ found.root.T, covariance)
