"""The block of weights, against dense algebra."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from jaxchol._src.models.methods.weights import Block

X = oracles.points(30)
MATRIX = oracles.covariance(X, 0.1)
DESIGN, Y = np.column_stack([np.ones(30), 1e4 * X]), oracles.draw(MATRIX, shape=(2,))


@pytest.mark.parametrize("prior", [[0, 0, 0], [0, 2e8, 5e7]], ids=["flat", "normal"])
def test_weights_are_the_dense_posterior(prior):
    block = Block.around(np.zeros((3, 2)), DESIGN, unit=7.0)
    block = block._replace(prior_precision=block.basis.T @ np.diag(prior) @ block.basis)
    stacked = np.hstack([block.columns, Y])
    gram = stacked.T @ np.linalg.solve(MATRIX, stacked)
    weights = block.weights(block.least_squares(gram), gram[:3, :3])

    covariance = np.linalg.inv(DESIGN.T @ np.linalg.solve(MATRIX, DESIGN) + np.diag(prior))
    assert_allclose(weights.covariance, covariance)
    assert_allclose(weights.mean, covariance @ DESIGN.T @ np.linalg.solve(MATRIX, Y))
    assert_allclose(weights.root @ weights.root.T, covariance)
