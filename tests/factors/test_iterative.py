import jax
import numpy as np
import oracles
import pytest
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxchol as jc

KERNEL = jc.Matern(lengthscale=0.3)
X = oracles.points(600)
MATRIX = oracles.covariance(X, 1e-3)
TRUTH = np.random.default_rng(0).normal(size=600)
B = MATRIX @ TRUTH


@pytest.fixture(scope="module")
def lower():
    return jc.factor(KERNEL, X, jc.knn_pattern(X, 10), 1e-3)


def test_matvec_equals_the_dense_product():
    noise = X[:, 0]
    assert_allclose(jc.kernel_matvec(KERNEL, X, X, noise), oracles.covariance(X, noise) @ X)


def test_follows_scipy_step_by_step_under_jit(lower):
    @jax.jit
    def solve(lower, b):
        def matvec(v):
            return jc.kernel_matvec(KERNEL, X, v, 1e-3)

        return jc.conjugate_gradient(matvec, b, lower.solve, rtol=1e-11, max_iterations=80)

    history = []

    def record(x):
        history.append(np.linalg.norm(B - MATRIX @ x) / np.linalg.norm(B))

    scipy.sparse.linalg.cg(MATRIX, B, rtol=1e-11, M=lower.solve, callback=record)
    found = solve(lower, B)
    assert found.converged and abs(found.iterations - len(history)) <= 1
    assert_allclose(found.x, TRUTH, atol=1e-5)
    assert_allclose(found.residuals[:7], [1, *history[:6]], rtol=1e-4)
    assert np.isnan(found.residuals[found.iterations + 1 :]).all()
    zero = solve(lower, 0 * B)
    assert zero.converged and zero.iterations == 0 and not zero.x.any()


def test_preconditions_jax_solver(lower):
    found, _ = jax.scipy.sparse.linalg.cg(MATRIX, B, tol=1e-12, M=lower.solve, maxiter=60)
    assert_allclose(found, TRUTH, atol=1e-5)


def test_reports_failure():
    short = jc.conjugate_gradient(lambda v: MATRIX @ v, B, max_iterations=3)
    assert not short.converged and short.iterations == 3
    indefinite = jc.conjugate_gradient(lambda v: -v, B)
    assert not indefinite.converged and np.isnan(indefinite.x).all()


def test_recovers_a_sparse_factor_in_a_given_order():
    rng, true = np.random.default_rng(0), 10 * np.eye(40)
    for j in range(39):
        rows = rng.permutation(np.arange(j + 1, 40))[:3]
        true[rows, j] = rng.choice([-1, 1], len(rows))
    order = rng.permutation(40)
    matrix = np.linalg.inv(true @ true.T)[np.ix_(order.argsort(), order.argsort())]
    assert_allclose(jc.factor_matrix(matrix, 3, order=order).to_scipy().toarray(), true, atol=1e-9)
