import chex
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxchol as jc

N = 30
X = oracles.points(N)
Y = oracles.draw(oracles.covariance(X, 0.1), shape=(2,))
DESIGN = np.column_stack([np.ones(N), X[:, 0]])
KERNEL = jc.Matern(lengthscale=0.3)


@given(seed=st.integers(0, 999), lengthscale=st.floats(0.05, 1), noise=st.floats(1e-4, 1))
def test_nothing_dropped_is_the_dense_gaussian(seed, lengthscale, noise):
    x = oracles.points(N, seed=seed)
    matrix = oracles.covariance(x, noise, lengthscale)
    y, kernel = oracles.draw(matrix, seed), jc.Matern(lengthscale=lengthscale)
    found = jc.log_likelihood(kernel, x, y, jc.knn_pattern(x, N - 1), noise)
    assert_allclose(found, multivariate_normal(cov=matrix).logpdf(y), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("supernodes", "design", "reml"),
    [(False, False, False), (True, False, False), (False, True, True)],
)
def test_derivatives_in_everything_to_second_order(supernodes, design, reml):
    pattern = jc.ball_pattern(X, 2, aggregate=1.5) if supernodes else jc.knn_pattern(X, 4)
    sets = oracles.conditioning_sets(pattern)
    start, unravel = ravel_pytree((np.array([0.3, 0.4]), 1.2, 0.1 + X[:, 1] / 9, X, Y, DESIGN))

    def found(vector):
        lengthscale, variance, noise, x, y, columns = unravel(vector)
        kernel = jc.Matern(1.5, lengthscale, variance)
        mean = {"design": columns, "reml": reml} if design else {}
        return jc.log_likelihood(kernel, x, y, pattern, noise, **mean)

    def expected(vector):
        lengthscale, variance, noise, x, y, columns = map(np.asarray, unravel(vector))
        matrix = oracles.covariance(x, noise, lengthscale, variance)
        if not design:
            return sum(oracles.terms(matrix, sets, replicate).sum() for replicate in y.T)
        lower = oracles.factor(matrix, sets)
        return oracles.profile(np.linalg.inv(lower @ lower.T), y, columns, reml)[0]

    a, b = np.random.default_rng(0).normal(size=(2, len(start))) / 10
    second_order = jax.jit(lambda v: jax.jvp(jax.value_and_grad(found), (v,), (b,)))
    (value, gradient), (forward, curvature) = second_order(start)
    assert_allclose(value, expected(start), rtol=1e-10)
    assert_allclose(gradient @ a, oracles.slope(expected, start, a), rtol=1e-6)
    assert_allclose(forward, oracles.slope(expected, start, b), rtol=1e-6)
    differenced = oracles.slope(lambda v: oracles.slope(expected, v, a, 1e-4), start, b, 1e-4)
    assert_allclose(curvature @ a, differenced, rtol=1e-4)


def test_hessian_forward_and_reverse_at_repeated_sites():
    x = np.vstack([X[:-1], X[:1]])
    pattern = jc.knn_pattern(x, 4)
    sets = oracles.conditioning_sets(pattern)

    def found(theta):
        return jc.log_likelihood(jc.Matern(1.5, theta[0]), x, Y[:, 0], pattern, theta[1])

    def expected(theta):
        return oracles.terms(oracles.covariance(x, theta[1], theta[0]), sets, Y[:, 0]).sum()

    theta, eye = np.array([0.3, 0.2]), np.eye(2)
    hessian = [
        [oracles.slope(lambda t, a=a: oracles.slope(expected, t, a), theta, b, 1e-4) for b in eye]
        for a in eye
    ]
    assert_allclose(jax.jit(jax.hessian(found))(theta), hessian, rtol=1e-4)
    assert_allclose(jax.jit(jax.jacrev(jax.grad(found)))(theta), hessian, rtol=1e-4)


def test_a_kernel_with_many_parameters():
    def projected(a, b, weights):
        return jnp.exp(-jnp.sum((weights @ (a - b)) ** 2))

    pattern = jc.knn_pattern(X, 4)
    sets, (weights, direction) = (
        oracles.conditioning_sets(pattern),
        oracles.points(40).reshape(2, 20, 2),
    )

    def expected(weights):
        squares = (((X[:, None] - X[None]) @ weights.T) ** 2).sum(axis=-1)
        return oracles.terms(np.exp(-squares) + 0.1 * np.eye(N), sets, Y[:, 0]).sum()

    kernel = jc.CustomKernel(projected, weights=weights)
    gradient = jax.grad(jc.log_likelihood)(kernel, X, Y[:, 0], pattern, 0.1).parameters["weights"]
    assert_allclose((gradient * direction).sum(), oracles.slope(expected, weights, direction), 1e-6)


@pytest.mark.parametrize("aggregate", [None, 1.5])
def test_minibatches_average_to_the_whole(aggregate):
    pattern = jc.ball_pattern(X, 2, aggregate=aggregate)
    sets, batches = oracles.conditioning_sets(pattern), np.random.default_rng(0).permutation(N)

    def terms(noise):
        return oracles.terms(oracles.covariance(X, noise), sets, Y[:, 0])

    def estimate(noise, columns):
        return jc.log_likelihood(KERNEL, X, Y[:, 0], pattern, noise, columns=columns)

    batches = np.vstack([batches.reshape(3, 10), np.arange(N - 9, N + 1)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(0.1, batches)
    assert_allclose(values[:3], terms(0.1)[batches[:3]].mean(axis=1) * N)
    assert_allclose(slopes[:3].mean(), oracles.slope(terms, 0.1, 1).sum(), rtol=1e-6)
    assert np.isnan(values[3])  # a row that does not exist


def test_a_training_loop_traces_once():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(kernel, pattern):
        return jax.value_and_grad(jc.log_likelihood)(kernel, X, Y, pattern, 0.1)[0]

    kernels = [jc.Matern(lengthscale=scale) for scale in (0.05, 0.3, 1.0)]
    values = {float(step(kernel, jc.select_pattern(kernel, X, 4, 0.1))) for kernel in kernels}
    assert len(values) == 3


def test_similar_sizes_share_their_compilations(caplog):
    for n in 20, 25, 30:
        kernel = jc.CustomKernel(lambda a, b: jnp.exp(-1.25 * jnp.sum((a - b) ** 2)))
        caplog.clear()
        with jax.log_compiles():
            jc.log_likelihood(kernel, X[:n], Y[:n], jc.select_pattern(kernel, X[:n], 4, 0.1), 0.1)
            jc.predict(kernel, X[:n], Y[:n], X[: n // 2], k=4, noise=0.1)
        assert ("Compiling" in caplog.text) == (n == 20)


def test_the_gradient_stores_nothing_per_column():
    def working_bytes(n, k=20):
        x = oracles.points(n)
        pattern = jc.knn_pattern(x, k, order=np.arange(n))
        gradient = jax.jit(jax.grad(jc.log_likelihood, argnums=(0, 1, 2, 4)))
        compiled = gradient.lower(KERNEL, x, x[:, 0], pattern, 0.1).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert working_bytes(50_000) < 50_000 * 20 * 16  # the blocks would take 50,000 x 20 x 160


def test_a_large_batch_of_designs_across_devices():
    # Batched LAPACK calls would hang here, with as many devices as cores.
    rng = np.random.default_rng(0)
    x, designs = rng.random((1000, 2)), rng.normal(size=(512, 1000, 2))
    kernel, pattern = jc.Matern(lengthscale=0.3), jc.knn_pattern(x, 1)

    def value(design):
        return jc.log_likelihood(kernel, x, x[:, 0], pattern, 0.01, design=design, reml=True)

    assert_allclose(jax.jit(jax.vmap(value))(designs)[-1], value(designs[-1]), rtol=1e-10)


def test_a_badly_conditioned_design_equals_a_centred_one():
    x = oracles.points(60)
    kernel, pattern = jc.Matern(lengthscale=0.3), jc.knn_pattern(x, 4)
    y, east = np.sin(5 * x[:, 1]), np.round(1000 * x[:, 0])
    far, centred = (
        jc.log_likelihood(kernel, x, y, pattern, 0.01, design=np.vander(east + offset, 3))
        for offset in (500_000, -500)
    )
    assert_allclose(far, centred, rtol=1e-8)
