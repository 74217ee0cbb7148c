"""What stands in for dense matrices at large N, against dense matrices."""

import numpy as np
import pytest

import jaxchol as jc
from experiments._tools.logdet import blockwise_logdet
from experiments._tools.norms import operator_norm, symmetric_norms
from experiments._tools.points import perturbed_grid
from experiments._tools.system import preconditioner
from experiments.cholesky import error_norms

N = 256
KERNEL, GRID = jc.Matern(2.5), perturbed_grid(N, 0.25 / 16, 0)


@pytest.fixture(scope="module")
def matrix():
    return np.asarray(KERNEL(GRID))


@pytest.fixture(scope="module")
def factor():
    return jc.factor(KERNEL, GRID, jc.knn_pattern(GRID, 6))


@pytest.fixture(scope="module")
def precision(factor):
    root = factor.to_scipy().toarray()[np.argsort(factor.order)]
    return root @ root.T


def test_norms_of_a_factors_error(matrix, factor, precision):
    error = matrix - np.linalg.inv(precision)
    frobenius, operator = error_norms(matrix.dot, factor, 0)
    assert frobenius == pytest.approx(np.linalg.norm(error), rel=0.02)
    assert operator == pytest.approx(np.linalg.norm(error, 2), rel=0.002)


@pytest.mark.parametrize("n", [3, 12, 2000])
def test_norms_where_no_eigenvalue_dominates(n):
    assert symmetric_norms(n, lambda v: -2 * v, 0) == pytest.approx((2 * n**0.5, 2), rel=0.05)


def test_operator_norm_of_a_preconditioned_matrix(matrix, factor, precision):
    np.testing.assert_allclose(preconditioner(factor)(np.eye(N)), precision, atol=1e-6)
    gap = np.eye(N) - matrix @ precision
    assert operator_norm(N, gap.dot, gap.T.dot) == pytest.approx(np.linalg.norm(gap, 2), rel=0.01)


def test_blockwise_logdet_is_a_close_upper_bound(matrix, factor):
    exact, order = np.linalg.slogdet(matrix)[1], np.asarray(factor.order)
    excess = blockwise_logdet(KERNEL, GRID, order, 30) - exact
    assert 0 < excess < 0.01 * (factor.logdet() - exact)
    assert blockwise_logdet(KERNEL, GRID, order, N // 8) == pytest.approx(exact)
