import distributions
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
from jaxchol._src.factors import incomplete
from jaxchol._src.kernels.field import Field

KERNEL = jc.Matern(1.5, 0.3)
X = oracles.points(12)
X[5] = X[4]
FIELD = oracles.draw(oracles.covariance(X, 1e-12))
FULL = jc.knn_pattern(X, 11)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.thorough] * (n != "poisson")) for n in distributions.ALL],
)
def test_each_family_against_a_dense_approximation(name):
    y, mean = distributions.draw(name, FIELD + X[:, 0]), X[:, 0]
    y[0] += 6 * (name == "student")  # its density is convex there
    model = oracles.covariance(X), distributions.log_density(name, y), mean
    fisher = 6 / (8 * 0.36) if name == "student" else None
    if name == "beta":
        fisher = distributions.beta_information(oracles.laplace(*model)[1])
    expected = oracles.laplace(*model, fisher)
    fitted = jc.laplace(KERNEL, X, y, FULL, distributions.ALL[name][0], mean)
    assert fitted.converged and not fitted.repaired
    assert_allclose(fitted.log_likelihood, expected[0], rtol=1e-6)
    assert_allclose(fitted.mode, expected[1], atol=1e-6)


@pytest.mark.parametrize("supernodes", [False, True])
def test_the_determinant_is_that_of_an_incomplete_factor(supernodes):
    x = oracles.points(60)
    pattern = jc.ball_pattern(x, 1.5, aggregate=1.5) if supernodes else jc.knn_pattern(x, 4)
    y, order = oracles.draw(oracles.covariance(x, 0.5)), np.asarray(pattern.order)
    apart = np.sqrt(1 - oracles.covariance(x))
    roughened = oracles.covariance(x) - np.finfo(float).eps ** 0.375 * apart * (1 - apart)
    lower = oracles.factor(roughened, oracles.conditioning_sets(pattern))
    posterior = lower @ lower.T + 2 * np.eye(60)
    marks = pattern.to_scipy().toarray()
    root = oracles.incomplete_cholesky(posterior[np.ix_(order, order)], marks)
    mode = np.linalg.solve(posterior, 2 * y)
    squares = 2 * y @ (y - mode) + 60 * np.log(np.pi)
    fitted = jc.laplace(KERNEL, x, y, pattern, jc.families.Gaussian(0.5))
    expected = -squares / 2 + np.log(lower.diagonal()).sum() - np.log(root.diagonal()).sum()
    assert_allclose(fitted.log_likelihood, expected, rtol=1e-8)
    assert_allclose(fitted.mode, mode, atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "most"), [(jc.Matern(1.5, 100.0, 1e6), 1), (jc.SquaredExponential(0.3), 3)]
)
def test_long_ranges_and_smooth_kernels_keep_what_the_data_say(kernel, most):
    x = oracles.points(1500)
    matrix = np.asarray(kernel(x)) + np.eye(1500)
    y = oracles.draw(matrix)
    expected = -(y @ np.linalg.solve(matrix, y) + np.linalg.slogdet(2 * np.pi * matrix)[1]) / 2
    fitted = jc.laplace(kernel, x, y, jc.select_pattern(KERNEL, x, 20), jc.families.Gaussian(1.0))
    assert not fitted.repaired and abs(fitted.log_likelihood - expected) < most


@pytest.mark.thorough
def test_derivatives_of_the_value_and_the_mode_in_everything():
    x = oracles.points(40)
    y, pattern = distributions.draw("negative", np.sin(5 * x[:, 0])), jc.knn_pattern(x, 3)

    def both(at):
        family, moved = jc.families.NegativeBinomial(at[2]), x * at[3:5][None]
        fitted = jc.laplace(jc.Matern(1.5, *at[:2]), moved, y, pattern, family, at[5] * x[:, 1])
        return fitted.log_likelihood + fitted.mode @ x[:, 0]

    at, direction = np.array([0.3, 1.2, 2, 1, 0.8, 0.5]), np.arange(1.0, 7) / 6
    bent = jax.jit(lambda at: jax.jvp(jax.value_and_grad(both), (at,), (direction,)))
    (_, gradient), (change, bend) = bent(at)
    slopes = [oracles.slope(lambda at: bent(at)[0][0], at, unit) for unit in np.eye(6)]
    assert_allclose(gradient, slopes, rtol=1e-5)
    assert_allclose(change, gradient @ direction, rtol=1e-5)
    assert_allclose(bend, oracles.slope(lambda at: bent(at)[0][1], at, direction, 1e-4), rtol=1e-4)


@pytest.mark.thorough
def test_the_gradient_in_the_precision_of_proportions():
    y = distributions.draw("beta", FIELD)

    def value(precision):
        return jc.laplace(KERNEL, X, y, FULL, jc.families.Beta(precision)).log_likelihood

    def dense(precision):
        model = oracles.covariance(X), lambda f: distributions.beta(f, precision).logpdf(y), 0.0
        fisher = distributions.beta_information(oracles.laplace(*model)[1], precision)
        return oracles.laplace(*model, fisher)[0]

    expected = dense(12.0), oracles.slope(dense, 12.0, 1, 1e-2)
    assert_allclose(jax.jit(jax.value_and_grad(value))(12.0), expected, rtol=1e-5)


def test_a_family_of_ones_own_may_close_over_a_traced_value():
    y = distributions.draw("gamma", FIELD)

    def value(factor):
        class Exponential(jc.families.Family):
            def log_density(self, y, eta):
                return -eta - factor * y * jnp.exp(-eta)

        return jc.laplace(KERNEL, X, y, FULL, Exponential()).log_likelihood

    def dense(factor):
        return oracles.laplace(oracles.covariance(X), lambda f: -f - factor * y * np.exp(-f))[0]

    expected = dense(1.5), oracles.slope(dense, 1.5, 1, 1e-3)
    assert_allclose(jax.jit(jax.value_and_grad(value))(1.5), expected, rtol=1e-5)


def test_huge_counts_and_no_counts():
    y = np.round(1e9 * np.exp(FIELD))
    assert_allclose(jc.laplace(KERNEL, X, y, FULL, "poisson").mode, np.log(y), atol=1e-5)
    expected = oracles.laplace(oracles.covariance(X), lambda f: -np.exp(f), mean=30.0)
    assert_allclose(jc.laplace(KERNEL, X, 0 * y, FULL, "poisson", 30.0)[0], expected[0], rtol=1e-6)


def test_no_mode_gives_no_number():
    class Unbounded(jc.families.Family):
        def log_density(self, y, eta):
            return y * jnp.exp(eta)

    fitted = jc.laplace(KERNEL, X, np.ones(12), FULL, Unbounded())
    assert not fitted.converged and np.isnan([fitted.log_likelihood, *fitted.mode]).all()
    traced = jax.jit(lambda y: jc.laplace(KERNEL, X, y, FULL, "poisson"))(np.full(12, 0.5))
    assert not traced.converged and np.isnan(traced.log_likelihood)


def test_a_failed_pivot_is_replaced_and_marked():
    # A very smooth kernel that is not roughened.
    x = oracles.points(1024)
    pattern = jc.select_pattern(jc.SquaredExponential(0.15), x, 20, 1e-8)
    layout = Layout.of(x, np.arange(1024), pattern, True, None)
    field, slots = Field.checked(jc.SquaredExponential(0.15), layout.points, 1e-8), layout.slots
    prior = incomplete.Precision.of(
        compiled("mesh")(SparseFactor.of)(field, layout.table, mesh=None)[0]
    )

    def gain(w):
        return incomplete.logdet_gain(prior, slots, w)

    w, direction = np.full(1024, 10.0), x[:, 0]
    gradient, factor = jax.grad(gain, has_aux=True)(w)
    assert factor.is_repaired.any() and (factor.matrix.pivots > (prior.pivots + w) / 2).all()
    slope = oracles.slope(lambda w: gain(w)[0], w, direction)
    assert_allclose(gradient @ direction, slope, rtol=1e-4)
