"""The value, gradient and information of one pass, against dense algebra."""

import dataclasses

import distributions
import fitting
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxchol as jc
from jaxchol._src.models.estimation.estimate import likelihood_of
from jaxchol._src.models.estimation.levels import FewLevelsLikelihood
from jaxchol._src.models.estimation.likelihood import Options
from jaxchol._src.models.estimation.results import Optimum
from jaxchol._src.models.specification.specification import Approximation

N = 18
RNG = np.random.default_rng(0)
X, Y, COVARIATE, KNOWN = (
    oracles.points(N),
    RNG.normal(size=(N, 2)),
    RNG.normal(size=N),
    RNG.random(N),
)
CAUCHY = jc.CustomKernel(
    lambda a, b, rates: 1 / (1 + jnp.sum(rates * (a - b) ** 2)), rates=np.ones(2)
)


def pass_of(kernel, x, y, k, known=None, reml=False, pattern=None, **more):
    """The evaluation at a random point, the point, and the dense covariance as a function."""
    model = fitting.specified(kernel, x, y, COVARIATE, known, jc.families.Gaussian(0.3), reml)
    data, method = (
        model.data,
        likelihood_of(model.under(Approximation(k, **more)), Options({}, None)),
    )
    point = np.random.default_rng(1).normal(size=len(method.space.origin)) / 3

    def matrix_at(point):
        kernel, family = method.space.unpack(point)
        noise = family.noise[x[:, -1].astype(int)] if np.ndim(family.noise) else family.noise
        return np.asarray(kernel(x)) + np.eye(N) * (noise + data.known_noise)

    return (
        method.objective(pattern or method.selected(point)).evaluate(point),
        point,
        matrix_at,
        method,
    )


CASES = pytest.mark.parametrize(
    ("kernel", "x", "y", "options"),
    [
        (CAUCHY, X[np.arange(N) % 7], Y, {"known": KNOWN, "reml": True}),
        (jc.Anisotropic(jc.Matern(1.2, free_nu=True)), X, Y[:, 0], {}),
        (jc.Coregional(jc.Matern(), 2), np.column_stack([X, np.arange(N) % 2]), Y[:, 0], {}),
    ],
    ids=["own kernel, repeats, replicates, reml", "warp and free nu", "outputs"],
)


def assert_value_and_gradient(evaluation, point, matrix_at, method, y):
    design = method.model.regression().design

    def dense(point):
        return oracles.profile(matrix_at(point), y, design, method.model.reml)[0]

    assert_allclose(evaluation.log_likelihood, dense(point))
    slopes = [oracles.slope(dense, point, direction) for direction in np.eye(len(point))]
    assert_allclose(evaluation.gradient, slopes, rtol=1e-5, atol=1e-7)


@CASES
def test_nothing_dropped(kernel, x, y, options):
    evaluation, point, matrix_at, method = pass_of(kernel, x, y, N - 1, **options)
    assert_value_and_gradient(evaluation, point, matrix_at, method, y)
    expected = y.size // N * oracles.information(matrix_at, point)
    assert_allclose(evaluation.information, expected, rtol=1e-5, atol=1e-7)


def average_information(point, matrix_at, method, y):
    matrix, design = matrix_at(point), method.model.regression().design
    residuals = y - design @ oracles.profile(matrix, y, design)[1]
    duals = np.linalg.solve(matrix, residuals)
    moves = np.array([oracles.slope(matrix_at, point, e) @ duals for e in np.eye(len(point))])
    return moves @ np.linalg.solve(matrix, moves.T) / 2


@CASES
@pytest.mark.parametrize("solver", ["dense", pytest.param("latent", marks=pytest.mark.thorough)])
def test_the_other_solvers(solver, kernel, x, y, options):
    evaluation, *problem = pass_of(kernel, x, y, N - 1, solver=solver, **options)
    assert_value_and_gradient(evaluation, *problem, y)
    if y.ndim == 1:
        assert_allclose(evaluation.information, average_information(*problem, y), 1e-5, 1e-7)


def test_shared_points_with_repeats_replicates_and_reml():
    evaluation, *problem = pass_of(CAUCHY, X[np.arange(N) % 7], Y, N - 1, KNOWN, True, shared=3)
    assert_value_and_gradient(evaluation, *problem, Y)


def test_shared_points_give_the_likelihood_of_their_factor():
    pattern = jc.select_pattern(jc.Matern(), X, 3, 0.3, shared=5)
    evaluation, point, _, method = pass_of(jc.Matern(), X, Y[:, 0], 3, pattern=pattern, shared=5)

    def matrix_at(point):
        kernel, family = method.space.unpack(point)
        matrix, pivots = np.asarray(kernel(X)), np.asarray(pattern._shared)
        explained = matrix[:, pivots] @ np.linalg.solve(matrix[pivots][:, pivots], matrix[pivots])
        residual = matrix - explained + family.noise * np.eye(N)
        sets = oracles.conditioning_sets(dataclasses.replace(pattern, _shared=None))
        lower = oracles.factor(residual, sets)
        return explained + np.linalg.inv(lower @ lower.T)

    problem = point, matrix_at, method, Y[:, 0]
    assert_value_and_gradient(evaluation, *problem)
    # The standard errors' information is by differences, over at most 0.01 in each parameter.
    final = method._renewed(Optimum(point, evaluation, True, method.objective(pattern)))
    assert_allclose(final.information, average_information(*problem), rtol=0.02)


def test_a_sparse_pattern_has_the_information_of_its_conditionals():
    pattern = jc.knn_pattern(X, 3)
    evaluation, point, matrix_at, _ = pass_of(jc.Matern(), X, Y[:, 0], 3, pattern=pattern)

    def of_block(rows):
        return (
            oracles.information(lambda at: matrix_at(at)[np.ix_(rows, rows)], point) if rows else 0
        )

    sets = enumerate(oracles.conditioning_sets(pattern))
    expected = sum(of_block([row, *others]) - of_block([*others]) for row, others in sets)
    assert_allclose(evaluation.information, expected, rtol=1e-5)


@pytest.mark.parametrize("solver", ["dense", pytest.param("latent", marks=pytest.mark.thorough)])
def test_the_gradient_of_expectation_propagation(solver):
    y, design = distributions.draw("negative", 1 + Y[:, 0]), np.c_[np.ones(N), COVARIATE]
    model = fitting.specified(jc.Matern(1.5, 0.3), X, y, COVARIATE, family="negative-binomial")
    method = likelihood_of(model.under(Approximation(N - 1, solver=solver)), Options({}, None))

    def dense(point):
        kernel, family = method.space.unpack(point)
        size, matrix = family.concentration, oracles.covariance(X, 0, *jax.tree.leaves(kernel))

        def density(eta):
            return stats.nbinom.logpmf(y, size, size / (size + np.exp(eta)))

        return oracles.propagation(matrix, density, 0.0, design, integrated=False)[0]

    point = np.array([0.2, -0.3, 0.4])
    evaluation = method.objective(method.selected(point)).evaluate(point)
    slopes = [oracles.slope(dense, point, direction, 1e-3) for direction in np.eye(3)]
    assert_allclose(evaluation.log_likelihood, dense(point), atol=1e-5)
    assert_allclose(evaluation.gradient, slopes, atol=1e-3)


@pytest.mark.parametrize(("sites", "known", "reml"), [(120, False, False), (70, True, True)])
def test_few_levels_on_the_fast_path(sites, known, reml):
    rng = np.random.default_rng(2)
    x, labels = oracles.points(sites)[np.arange(120) % sites], rng.integers(0, 2, (120, 2))
    labels[:, 0] = x[:, 0] > 0.5  # as regions are, it is confounded with the field
    y, known = rng.normal(size=120) + labels @ [1.0, 2.0], rng.random(120) * known
    model = fitting.specified(jc.Matern(), x, y, None, known, reml=reml, groups=labels)
    method = likelihood_of(model.under(Approximation(119)), Options({}, None))
    assert isinstance(method, FewLevelsLikelihood)

    def matrix_at(point):
        kernel, family = method.space.unpack(point)
        pairs = zip(kernel.group_variances, labels.T, strict=True)
        of_levels = sum(variance * (g[:, None] == g) for variance, g in pairs)
        return np.asarray(kernel.kernel(x)) + of_levels + np.diag(family.noise + known)

    def dense(point):
        return oracles.profile(matrix_at(point), y, np.ones((120, 1)), reml)[0]

    objective = method.objective(method.selected(method.space.origin))
    for point in rng.normal(size=(2, 5)):  # too far apart to share their slopes
        found = objective.evaluate(point)
        assert_allclose(found.log_likelihood, dense(point))
        slopes = [oracles.slope(dense, point, direction) for direction in np.eye(5)]
        assert_allclose(found.gradient, slopes, atol=1e-3)  # the levels' part is a difference
        expected = oracles.information(matrix_at, point)
        assert_allclose(found.information[2:4], expected[2:4], atol=1e-3)
        assert_allclose(np.diag(found.information), np.diag(expected), rtol=0.1)
