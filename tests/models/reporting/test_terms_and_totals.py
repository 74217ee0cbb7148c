"""Terms of a sum, varying coefficients and totals, against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import oracles
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.inference.joint import Posterior, Weighted
from jaxchol._src.kernels.derived.terms import term_of
from jaxchol._src.models.reporting.totals import total_of

N, M = 48, 20
RANDOM = np.random.default_rng(0)
X = np.column_stack(
    [RANDOM.random((N + M, 2)), RANDOM.normal(size=N + M) * (np.arange(N + M) % 3 > 0)]
)
ETA = 1 + np.sin(4 * X[:, 0]) + X[:, 2] * X[:, 1]
Y, ONES = ETA[:N] + 0.2 * RANDOM.normal(size=N), np.ones((N, 1))
IN_SPACE = jc.OnColumns(jc.Matern(), [0, 1])
KERNEL = IN_SPACE + IN_SPACE * jc.OnColumns(jc.Linear(), 2)
HELD = {"right.right.variance": 1.0}


def terms_of(model):
    """The two terms' matrices over all of X, from the oracle's own Matérn."""
    level, slope = model.kernel.left.kernel, model.kernel.right.left.kernel
    a, b = (oracles.matern(X[:, :2], X[:, :2], k.lengthscale, k.variance) for k in (level, slope))
    return a, b * np.outer(X[:, 2], X[:, 2])


def conditioned(observed, matrix, y, has_mean):
    """Of the targets, where the data have a constant with a flat prior."""
    _, constant, spread = oracles.profile(observed, y, ONES)
    weights = np.linalg.solve(observed, matrix[:N, N:])
    left = has_mean - weights.T @ ONES
    covariance = matrix[N:, N:] - matrix[N:, :N] @ weights + left @ spread @ left.T
    return has_mean * constant + weights.T @ (y - constant), covariance


@pytest.fixture(scope="module")
def exact():
    return jc.fit(KERNEL, X[:N], Y, fixed=HELD)


@pytest.mark.parametrize("k", [None, pytest.param(N, marks=pytest.mark.thorough)])
def test_a_term_has_its_dense_posterior(exact, k):
    matrices = terms_of(exact)
    observed = sum(matrices)[:N, :N] + exact.noise * np.eye(N)
    assert_allclose(exact.log_likelihood, oracles.profile(observed, Y, ONES)[0], atol=1e-7)
    for name, matrix in zip(["left", "right"], matrices, strict=True):
        mean, covariance = conditioned(observed, matrix, Y, 0)
        assert_allclose(
            exact.predict(X[N:], term=name, k=k), [mean, np.diag(covariance)], atol=1e-6
        )


@pytest.mark.thorough
@pytest.mark.parametrize("k", [None, 10])
def test_a_terms_predictor_works_under_jit_and_grad(exact, k):
    predictor = exact.predictor(k, term="right")
    assert_allclose(jax.jit(lambda p, x: p(x))(predictor, X[N:]), predictor(X[N:]), atol=1e-10)
    slopes = jax.grad(lambda x: predictor(x).mean.sum())(X[N:])[:, 2]
    assert_allclose(slopes * X[N:, 2], predictor(X[N:]).mean, atol=1e-7)  # it is linear there


def test_threads_that_share_a_model_get_their_own_terms(exact):
    names = ["left", "right", None] * 20
    expected = {name: exact.predict(X[N:], term=name).mean for name in set(names)}
    with ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda name: exact.predict(X[N:], term=name).mean, names)
    assert_allclose(list(found), [expected[name] for name in names], rtol=1e-12)


def test_terms_are_found_inside_wrappers_and_products():
    a, b, c = jc.Matern(), jc.Periodic(0.3), jc.SquaredExponential()
    assert_allclose(
        term_of(c * jc.OnColumns(a + b, 0), "right.right")(X), (c * jc.OnColumns(b, 0))(X)
    )
    assert_allclose(term_of(a + b + c, "left")(X), (a + b)(X))
    with pytest.raises(ValueError, match=r"its terms are \['left', 'right'\]"):
        term_of(a + b * c, "right.left")
    with pytest.raises(ValueError, match="not a sum"):
        term_of(a * b, "left")


@pytest.mark.parametrize("k", [None, pytest.param(N + M, marks=pytest.mark.thorough)])
def test_a_gaussian_total_is_block_kriging(exact, k):
    matrix, weights, offset = sum(terms_of(exact)), np.linspace(-1, 2, M), np.arange(M)
    mean, covariance = conditioned(matrix[:N, :N] + exact.noise * np.eye(N), matrix, Y, 1)
    total, expected = exact.total(X[N:], weights, offset=offset, k=k), weights @ (mean + offset)
    sd = np.sqrt(weights @ covariance @ weights)
    assert_allclose([total.mean, total.variance], [expected, sd**2], rtol=1e-6)
    assert_allclose(total.interval(0.9), scipy.stats.norm(expected, sd).interval(0.9), rtol=1e-6)
    with pytest.raises(ValueError, match="weights must be one number or have shape"):
        exact.total(X[N:], weights[1:])


@pytest.mark.thorough
def test_counts_with_a_varying_coefficient_have_dense_terms_and_totals():
    y = np.random.default_rng(1).poisson(np.exp(1 + ETA[:N]))
    model = jc.fit(KERNEL, X[:N], y, N, family="poisson", fixed=HELD)
    matrices = terms_of(model)
    matrix = sum(matrices)

    def density(eta):
        return scipy.stats.poisson.logpmf(y, np.exp(eta))

    _, values, noise = oracles.propagation(matrix[:N, :N], density, 0.0, ONES)
    observed = matrix[:N, :N] + np.diag(noise)
    mean, covariance = conditioned(observed, matrices[1], values, 0)
    assert_allclose(model.predict(X[N:], term="right"), [mean, np.diag(covariance)], atol=2e-4)

    # The moments of a sum of lognormal values, and its quantiles by plain simulation.
    mean, covariance = conditioned(observed, matrix, values, 1)
    means, total = 3 * np.exp(mean + np.diag(covariance) / 2), model.total(X[N:], 3.0, k=N + M)
    assert_allclose(total.mean, means.sum(), rtol=1e-4)
    assert_allclose(total.variance, means @ np.expm1(covariance) @ means, rtol=0.12)
    draws = 3 * np.exp(RANDOM.multivariate_normal(mean, covariance, 100_000)).sum(axis=1)
    assert_allclose(total.interval(), np.quantile(draws, [0.025, 0.975]), atol=0.2 * draws.std())


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"shared": 8, "groups": np.arange(250) % 25}])
def test_a_total_of_counts_has_its_exact_distribution(options):
    # With a flat prior on the mean, the total at the data's rows is exactly Gamma(sum of y, 1).
    rng, x = np.random.default_rng(4), oracles.points(250)
    eta = (
        1
        + oracles.draw(oracles.covariance(x, 1e-8, 0.1))
        + 0.5 * rng.normal(size=25)[np.arange(250) % 25]
    )
    y = rng.poisson(np.exp(eta))
    model, exact = (
        jc.fit(jc.Matern(), x, y, 10, family="poisson", **options),
        scipy.stats.gamma(y.sum()),
    )
    total = model.total(x, 1.0, groups=options.get("groups"))
    assert_allclose(total.mean, exact.mean(), atol=0.3 * exact.std())
    assert_allclose(total.interval(), exact.interval(0.95), atol=0.7 * exact.std())


@pytest.mark.thorough
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_sparse_fit_copes_where_the_kernel_is_zero(family):
    rng = np.random.default_rng(2)
    x = np.column_stack([rng.random((600, 2)), np.arange(600) % 2])
    slope = np.sin(4 * x[:, 0]) * x[:, 1]
    eta = 3 + slope * x[:, 2]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.2)
    model = jc.fit(KERNEL.right, x, y, 10, family=family, fixed={"right.variance": 1.0})
    mean, variance = model.predict(x)
    assert model.converged and np.sqrt(np.mean((mean - eta) ** 2)) < 0.06
    assert_allclose(variance[::2], model.standard_errors["mean"] ** 2, rtol=1e-3)


@pytest.mark.thorough
def test_a_sparse_total_and_term_are_close_to_the_dense_ones():
    rng, n = np.random.default_rng(3), 1500
    x, cells = rng.random((n, 2)), np.indices((40, 40)).reshape(2, -1).T / 39
    long, short = (
        oracles.matern(np.vstack([x, cells]), np.vstack([x, cells]), s) for s in (0.5, 0.05)
    )
    observed = (long + short)[:n, :n] + 0.1 * np.eye(n)
    y, held = oracles.draw(observed), {"noise": 0.1, "mean": 0.0, "left.variance": 1.0}
    held |= {"left.lengthscale": 0.5, "right.lengthscale": 0.05, "right.variance": 1.0}
    model = jc.fit(jc.Matern() + jc.Matern(), x, y, 20, fixed=held)
    weights = np.linalg.solve(observed, long[:n, n:])
    sd, term = np.sqrt(1 - (weights * long[:n, n:]).sum(axis=0)), model.predict(cells, term="left")
    assert np.sqrt(np.mean(((term.mean - y @ weights) / sd) ** 2)) < 0.1
    assert_allclose(term.variance**0.5, sd, rtol=0.05)
    cross, total = (long + short)[:n, n:].mean(axis=1), model.total(cells, 1 / len(cells))
    sd = np.sqrt((long + short)[n:, n:].mean() - cross @ np.linalg.solve(observed, cross))
    assert_allclose(total.mean, cross @ np.linalg.solve(observed, y), atol=0.25 * sd)
    assert_allclose(total.variance**0.5, sd, rtol=0.05)


@pytest.mark.parametrize(("sd", "error"), [(0.1, 0.01), (1.0, 0.1)])
def test_a_total_of_lognormal_values_draws_as_much_as_it_needs(sd, error):
    x = np.linspace(0, 1, 128)
    covariance, weights = sd**2 * np.exp(-np.abs(x[:, None] - x) / 0.2), 1 + x
    joint = Posterior(np.sin(5 * x), (Weighted(np.linalg.cholesky(covariance)),))
    eta = jc.Prediction(joint.mean, np.diag(covariance))
    total = total_of(jc.families.Poisson(), np.zeros(()), eta, joint, weights)
    means = weights * np.exp(joint.mean + sd**2 / 2)
    assert_allclose(total.variance, means @ np.expm1(covariance) @ means, rtol=2 * error)
    draws = np.exp(RANDOM.multivariate_normal(joint.mean, covariance, 200_000)) @ weights
    bounds = np.quantile(draws, [0.025, 0.975])
    # At the greater sd, 2,048 independent draws would miss the upper bound by 0.16 of these.
    assert_allclose(total.interval(), bounds, atol=(0.02 + 3 * error) * draws.std())
    assert (len(total._draws) == 256) == (sd < 1)
