"""Stationary kernels, their sums and products, and a user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from sklearn.gaussian_process import kernels as sk

import jaxchol as jc

A, B = np.random.default_rng(0).normal(size=(2, 6, 3))
LENGTHS = [0.5, 1.0, 2.0]


@pytest.mark.parametrize(
    ("kernel", "oracle"),
    [
        (jc.Matern(0.5, 0.7, 2.0), 2.0 * sk.Matern(0.7, nu=0.5)),
        (jc.Matern(), sk.Matern()),
        (jc.Matern(2.5, LENGTHS), sk.Matern(LENGTHS, nu=2.5)),
        (jc.Matern(3.5, LENGTHS), sk.Matern(LENGTHS, nu=3.5)),
        (jc.Matern(0.8, LENGTHS, 3.0), 3.0 * sk.Matern(LENGTHS, nu=0.8)),
        (jc.SquaredExponential(LENGTHS, 2.0), 2.0 * sk.RBF(LENGTHS)),
        (
            jc.Matern(2, 0.7) + jc.SquaredExponential(),
            sk.Matern(0.7, nu=2) + sk.RBF(),
        ),
        (jc.Matern(0.5) * (jc.Matern() + jc.Matern()), sk.Matern(nu=0.5) * 2.0 * sk.Matern()),
        (jc.CustomKernel(lambda a, b, bias: bias + a @ b, bias=4.0), sk.DotProduct(2.0)),
    ],
)
def test_against_scikit_learn(kernel, oracle):
    np.testing.assert_allclose(kernel(A, B), oracle(A, B), rtol=1e-12)
    np.testing.assert_allclose(kernel(A), oracle(A), rtol=1e-12)


def test_many_dimensions():
    x = np.random.default_rng(1).normal(size=(4, 40))
    np.testing.assert_allclose(jc.Matern(1.5, 9.0)(x), sk.Matern(9.0)(x), rtol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_gradients_against_scikit_learn(nu):
    def matrix(logarithms):
        return jc.Matern(nu, jnp.exp(logarithms[1:]), jnp.exp(logarithms[0]))(A)

    oracle = 2.0 * sk.Matern(LENGTHS, nu=nu)
    slopes = jax.jit(jax.jacrev(matrix))(oracle.theta)
    np.testing.assert_allclose(slopes, oracle(A, eval_gradient=True)[1], atol=1e-12)


@pytest.mark.parametrize("nu", [1.5, 2.5, 3.2, 3.5])
def test_curvature_at_distance_zero(nu):
    hessian = jax.jit(jax.hessian(jc.Matern(nu).evaluate))(A[0], A[0])
    np.testing.assert_allclose(hessian, -nu / (nu - 1) * np.eye(3))


def test_far_points_keep_their_digits():
    x, kernel = np.round(A * 64) / 64, jc.Matern(1.5, LENGTHS[::-1]) * jc.Matern(0.5, 0.3)
    np.testing.assert_array_equal(kernel(x + 5_757_030), kernel(x))


@pytest.mark.parametrize(
    ("kernel", "leaves"),
    [
        (jc.Matern(1.5), 2),
        (jc.Matern(np.float64(0.8)), 2),
        (jc.Matern(np.array(2)), 2),
        (jc.Matern(1.5, free_nu=True), 3),
        (jc.Matern(jnp.array(1.5)), 3),
    ],
)
def test_nu_is_a_leaf_only_when_free(kernel, leaves):
    structure = jax.tree.structure(kernel)
    assert structure.num_leaves == leaves
    hash(structure)
    for convert in (jnp.asarray, float, lambda _: -1.0):
        assert jax.tree.structure(jax.tree.map(convert, kernel)) == structure


def test_lifting_keeps_the_points():
    def lift(x):
        assert (jc.Matern(0.8, free_nu=True) + jc.Matern(0.8))._lifted(x)[1] is x

    jax.eval_shape(lift, A)


def test_a_subclass_is_a_pytree_of_its_fields():
    class Linear(jc.Kernel):
        rate: float

        def evaluate(self, a, b):
            return self.rate * a @ b

    slopes = jax.grad(lambda kernel: kernel(A, B).sum())(Linear(2.0))
    np.testing.assert_allclose(slopes.rate, (A @ B.T).sum())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Matern(0), "nu must be positive"),
        (lambda: jc.Matern(101), "nu must be at most 100"),
        (lambda: jc.Matern(np.inf), "SquaredExponential"),
        (lambda: jc.Matern(np.nan), "nu must be finite"),
        (lambda: jc.Matern([0.5, 1.5]), "nu must be one number"),
        (lambda: jc.Matern("smooth"), "nu must be .* real numbers"),
        (lambda: jax.tree.map(lambda p: 99 * p, jc.Matern(free_nu=True))(A), "nu must be at most"),
        (lambda: jc.Matern(lengthscale=[1, -1]), "lengthscale must be positive, but row 1"),
        (lambda: jc.SquaredExponential(variance=0), "variance must be positive"),
        (lambda: jc.Matern(lengthscale=[1, 1])(A), "points have 3 coordinates"),
        (lambda: (jc.Matern() + jc.Matern(variance=LENGTHS))(A), "variance has shape"),
        (lambda: jc.Matern()(A, B[:, :2]), "xb has shape"),
        (lambda: jc.Matern()([0.0, np.nan]), "xa must be finite, but row 1"),
        (lambda: jc.CustomKernel(lambda a, b: a * b)(A), "one number for two points"),
        (lambda: jc.CustomKernel(lambda a, b, c: c, c=np.nan)(A), "must be finite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_bad_lengthscale_gives_nan():
    assert np.isnan(jax.jit(lambda length: jc.Matern(1.5, length)(A))(-1.0)).all()


def test_a_matrix_in_many_dimensions_needs_little_more_than_its_own_memory():
    x = np.random.default_rng(0).random((500, 40))
    matrix = jax.jit(jc.Matern(lengthscale=0.3).__call__).lower(x).compile()
    assert matrix.memory_analysis().temp_size_in_bytes < 3 * 8 * 500**2
    np.testing.assert_allclose(matrix(x), oracles.matern(x, x), rtol=1e-12)
