"""The rules for columns, products and solves, against plain autodiff of dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.solvers.response import SparseFactor
from jaxchol._src.factors.incomplete import Precision
from jaxchol._src.kernels.field import Field

N, D = 20, 4  # enough coordinates for the rules of long distances and of arrays of parameters
RNG = np.random.default_rng(0)
X, SHIFT, Y = RNG.random((N, D)), RNG.normal(size=(N, D)), RNG.normal(size=(N, 2))
X[N // 2 :] = 0.5 + 0.05 * X[N // 2 :]  # a cluster
X[1], SHIFT[1] = X[0], SHIFT[0]  # and a repeat
DESIGN = np.column_stack([np.ones(N), X[:, 0]])
THETA = np.array([0.6, 0.9, 1.2, 0.7, 1.3, 0.02, 0.0, 0.1])
DIRECTION = RNG.normal(size=len(THETA))


def arguments(theta):
    """The lengths, variance, noise, points and values, which all move."""
    return theta[:D], theta[D], theta[5] * (1 + X[:, 1]), X + theta[6] * SHIFT, Y + theta[7]


def dense_factor(sets, lengths, variance, noise, x):
    """By the caller's rows, for the Matérn kernel with nu = 5 / 2."""
    squares = 5 * (((x[:, None] - x[None]) / lengths[None, None]) ** 2).sum(axis=2)
    s = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    matrix = variance * jnp.where(squares > 0, (1 + s + squares / 3) * jnp.exp(-s), 1)
    kept = np.eye(N, dtype=bool)
    for i, rows in enumerate(sets):
        kept[i, list(rows)] = True
    blocks = jnp.where(kept[:, :, None] & kept[:, None], (matrix + jnp.diag(noise))[None], 0)
    blocks += ~kept[:, None] * np.eye(N)
    columns = jax.lax.map(lambda a: jnp.linalg.solve(*a), (blocks, np.eye(N)))
    return columns.T / jnp.sqrt(jnp.diag(columns))[None]


def slope_and_curvature(function):
    """The gradient, and its derivative along one direction by forward mode."""
    return jax.jit(lambda theta: jax.jvp(jax.grad(function), (theta,), (DIRECTION,)))(THETA)


@pytest.fixture(scope="module", params=["lone", "supernodes"])
def pattern(request):
    if request.param == "lone":
        return jc.knn_pattern(X, 3)
    pattern = jc.ball_pattern(X, 1.3, aggregate=2.0)
    assert pattern._blocks[0].members.shape[1] > 1 and pattern.nnz < N * (N + 1) // 2
    return pattern


def test_factor_to_second_order_in_both_modes(pattern):
    sets = oracles.conditioning_sets(pattern)

    def sparse(theta):
        lengths, variance, noise, x, y = arguments(theta)
        root = jc.factor(jc.Matern(2.5, lengths, variance), x, pattern, noise)
        return jnp.sin(root.unwhiten(y)).sum() + Y[:, 1] @ root.solve(y[:, 0]) + root.logdet()

    def dense(theta):
        *parameters, y = arguments(theta)
        root = dense_factor(sets, *parameters)
        draws, logdet = jnp.linalg.solve(root.T, y), -2 * jnp.log(jnp.diag(root)).sum()
        return jnp.sin(draws).sum() + Y[:, 1] @ root @ root.T @ y[:, 0] + logdet

    def forward(theta):
        return jax.jvp(sparse, (theta,), (DIRECTION,))[1]

    slope, curvature = slope_and_curvature(dense)
    assert_allclose(slope_and_curvature(sparse), (slope, curvature), rtol=1e-8)
    along, backward = jax.jit(jax.value_and_grad(forward))(THETA)
    assert_allclose(along, slope @ DIRECTION, rtol=1e-8)
    assert_allclose(backward, curvature, rtol=1e-8)


@pytest.mark.parametrize("k", [3, 73], ids=["narrow", "wide"])
def test_the_gradient_of_a_jitted_batch_of_patterns_and_many_lengths(k):
    x, lengths = np.stack([oracles.points(75, 4, seed) for seed in (0, 1)]), np.ones((2, 4))
    patterns = [jc.knn_pattern(points, k) for points in x]

    def logdet(lengths, x, pattern):
        return jc.factor(jc.Matern(1.5, lengths), x, pattern, 0.1).logdet()

    def dense(lengths):
        sets = oracles.conditioning_sets(patterns[1])
        return (
            -2
            * np.log(oracles.factor(oracles.covariance(x[1], 0.1, lengths), sets).diagonal()).sum()
        )

    batch = x, jax.tree.map(lambda *parts: np.stack(parts), *patterns)
    slopes = jax.grad(lambda lengths: jax.jit(jax.vmap(logdet))(lengths, *batch).sum())(lengths)
    assert_allclose(slopes[1, 2], oracles.slope(dense, lengths[1], np.eye(4)[2]), rtol=1e-6)


def test_restricted_likelihood_to_second_order(pattern):
    sets = oracles.conditioning_sets(pattern)

    def sparse(theta):
        lengths, variance, noise, x, y = arguments(theta)
        kernel = jc.Matern(2.5, lengths, variance)
        return jc.log_likelihood(kernel, x, y**2, pattern, noise, design=DESIGN, reml=True)

    def dense(theta):
        *parameters, y = arguments(theta)
        root = dense_factor(sets, *parameters)
        design, white = root.T @ DESIGN, root.T @ y**2
        residuals = white - design @ jnp.linalg.solve(design.T @ design, design.T @ white)
        logdet = jnp.linalg.slogdet(design.T @ design)[1] - 2 * jnp.log(jnp.diag(root)).sum()
        return -(residuals**2).sum() / 2 - logdet

    assert_allclose(slope_and_curvature(sparse), slope_and_curvature(dense), rtol=1e-8)


def test_latent_precision_without_noise_and_with_one_length():
    x = X[1:]
    x = np.vstack([x, 1 - x[:1]])
    pattern = jc.knn_pattern(x, 3)
    layout = Layout.of(x, np.arange(N), pattern, False, None)
    table, x = np.asarray(layout.table)[:N], np.asarray(layout.points)[:N]
    rows = table[:, :-1]
    sets = [row[row >= 0] for row in rows]

    def sparse(theta):
        field = Field(jc.Matern(2.5, theta[0], theta[1]), jnp.asarray(x), jnp.zeros(()))
        prior = Precision.of(compiled("mesh")(SparseFactor.of)(field, table, mesh=None).lower)
        residuals = Y[:, 0] + (prior.weights * Y[rows, 0]).sum(axis=1)
        return prior.pivots @ residuals**2

    def dense(theta):
        root = dense_factor(sets, theta[0] * np.ones(D), theta[1], np.zeros(N), x)
        return ((root.T @ Y[:, 0]) ** 2).sum()

    assert_allclose(slope_and_curvature(sparse), slope_and_curvature(dense), rtol=1e-7)


@pytest.mark.parametrize("method", ["whiten", "unwhiten", "solve"])
def test_linear_maps_batch_and_transpose(method):
    pattern = jc.knn_pattern(X, 3)
    root = jc.factor(jc.Matern(2.5, THETA[:D]), X, pattern, 0.1)
    dense = dense_factor(oracles.conditioning_sets(pattern), THETA[:D], 1, np.full(N, 0.1), X)
    matrices = {"whiten": dense.T, "unwhiten": np.linalg.inv(dense.T), "solve": dense @ dense.T}
    matrix, apply = matrices[method], getattr(root, method)
    assert_allclose(jax.vmap(apply, 1, 1)(Y), matrix @ Y, atol=1e-10)
    assert jax.vmap(apply, 1, 1)(Y[:, :0]).shape == (N, 0)
    assert_allclose(jax.linear_transpose(apply, Y)(Y)[0], matrix.T @ Y, atol=1e-10)
