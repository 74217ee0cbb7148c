"""What is refused, what becomes NaN under jit, and what just works."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

KERNEL = jc.Matern(lengthscale=0.3)
X = oracles.points(30)
Y = oracles.draw(oracles.covariance(X, 0.1))
PATTERN = jc.knn_pattern(X, 4, order=np.arange(30))


def changed(array, row, value):
    array = np.array(array)
    array[row] = value
    return array


REPEATED = changed(X, 7, X[2])
ENTRY_POINTS = {
    "log_likelihood": lambda x, noise: jc.log_likelihood(KERNEL, x, Y, PATTERN, noise),
    "factor": lambda x, noise: jc.factor(KERNEL, x, PATTERN, noise),
    "select_pattern": lambda x, noise: jc.select_pattern(KERNEL, x, 4, noise),
    "predict": lambda x, noise: jc.predict(KERNEL, x, Y, X[:2], 4, noise),
    "posterior": lambda x, noise: jc.posterior(KERNEL, x, Y, X[:2], 4, noise),
}


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
@pytest.mark.parametrize(
    ("x", "noise", "message"),
    [
        (changed(X, [3, 9], np.nan), 0.1, "x must be finite, but row 3 "),
        (changed(X, 5, np.inf), 0.1, "x must be finite, but row 5 "),
        (np.ma.masked_equal(changed(X, 5, -999), -999), 0.1, "x must be finite, but row 5 "),
        (changed(X, 4, np.finfo(float).min), 0.1, "x must lie within .* row 4 .* missing data"),
        (X[:0], 0.1, "x has no rows"),
        (X[None], 0.1, r"x must have shape \(N,\) or \(N, D\)"),
        (X.astype(str), 0.1, "x must be a rectangular array of real numbers"),
        (np.ones((30, 2)), 0.1, "x has all 30 rows at one place"),
        (X, -0.1, "noise must not be negative"),
        (X, changed(np.ones(30), 4, -1), "noise must not be negative, but row 4 "),
        (X, np.ones((30, 1)), "noise must be one variance or have shape"),
        (X, [0.1], "noise must be one variance or have shape"),
    ],
)
def test_bad_points_and_noise(call, x, noise, message):
    with pytest.raises(ValueError, match=message):
        call(x, noise)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_repeated_sites_need_noise(name):
    x = changed(X, 29, X[27])  # the last rows condition on all after them
    with pytest.raises(ValueError, match="rows 27 and 29"):
        ENTRY_POINTS[name](x, 0.0)
    ENTRY_POINTS[name](x, 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.log_likelihood(KERNEL, X, Y[:5], PATTERN), r"y must have shape \(30,\)"),
        (lambda: jc.log_likelihood(KERNEL, X, Y[None], PATTERN), r"y must have shape \(30,\)"),
        (lambda: jc.log_likelihood(KERNEL, X, changed(Y, 6, np.nan), PATTERN), "y .* row 6"),
        (lambda: jc.log_likelihood(KERNEL, X[:9], Y[:9], PATTERN), "made for 30 points"),
        (lambda: jc.log_likelihood(KERNEL, X, Y, PATTERN, columns=[1, 30]), "columns must lie"),
        (lambda: jc.log_likelihood(KERNEL, X, Y, PATTERN, reml=True), "pass a design"),
        (lambda: jc.log_likelihood(lambda a, b: 1, X, Y, PATTERN), "CustomKernel"),
        (lambda: jc.factor(jax.tree.map(np.negative, KERNEL), X, PATTERN), "must be positive"),
        (lambda: jc.factor(jc.Matern(lengthscale=1e9), X, PATTERN), "row 0 .* Raise noise"),
        (lambda: jc.factor(KERNEL, X, PATTERN).solve(np.ones(29)), "b must have shape"),
        (lambda: jc.predict(KERNEL, X, Y, X[0]), "x_new has shape .* 2 coordinates"),
        (lambda: jc.select(KERNEL, X, [1, 2, 3], 2), "targets has shape"),
        (lambda: jc.select(KERNEL, X, X[0], 2, mask=[True]), "mask must be 30 booleans"),
        (lambda: jc.knn_pattern(X, 2.5), "k must be a whole number"),
        (lambda: jc.knn_pattern(X, -1), "k must be at least 0"),
        (lambda: jc.maximin(X, p=0), "p must be at least 1"),
        (lambda: jc.ball_pattern(X, np.nan), "rho must be a positive number"),
        (lambda: jc.ball_pattern(X, 2, aggregate=0.5), "aggregate must be"),
        (lambda: jax.jit(lambda x: jc.ball_pattern(x, 2))(X), "outside jit"),
        (lambda: jc.knn_pattern(X[:3], 1, order=[0, 2, 2]), "repeats row 2 and lacks row 1"),
        (lambda: jc.custom_pattern([0, 1], [[], [0]]), "row 1 include 0"),
        (lambda: jc.thin(KERNEL, X, PATTERN), "needs one budget"),
        (lambda: jc.thin(KERNEL, X, PATTERN, 2, like=PATTERN), "needs one budget"),
        (lambda: jc.thin(KERNEL, X, PATTERN, nnz=29), "diagonal .* takes 30"),
        (lambda: jc.thin(KERNEL, X, PATTERN, like=jc.knn_pattern(X, 2)), "different orderings"),
        (lambda: jc.thin(KERNEL, X, PATTERN, 2, allocate="best"), "'even' or 'global'"),
        (lambda: jc.factor_matrix(np.ones((2, 3)), 1), "must be square"),
        (lambda: jc.factor_matrix([[2, 1], [0, 2]], 1), r"symmetric, but \[0, 1\]"),
        (lambda: jc.factor_matrix([[1, 2], [2, 1]], 1), "positive definite, .* row 1"),
        (lambda: jc.MatrixKernel(np.eye(2))([0, 2]), "must index the matrix"),
    ],
)
def test_message_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_failure_under_jit_is_nan():
    @jax.jit
    def run(lengthscale, x, noise):
        kernel = jc.Matern(lengthscale=lengthscale)
        pattern = jc.select_pattern(kernel, x, 4, noise)
        value, slope = jax.value_and_grad(jc.log_likelihood, 4)(kernel, x, Y, pattern, noise)
        return value, slope, jc.log_likelihood(KERNEL, X, Y, pattern, 0.1)

    assert np.isfinite(run(0.3, REPEATED, 0.1)).all()
    assert np.isnan(run(0.3, REPEATED, 0.0)[:2]).all()
    for arguments in (-0.3, X, 0.1), (0.3, X, -1e-9), (0.3, changed(X, 3, np.nan), 0.1):
        assert np.isnan(run(*arguments)).all()


def test_vectors_lists_integers_and_pandas():
    x, y = np.array([0, 1, 3, 7, 8, 12]), np.array([1, 0, 2, 1, 1, 3])
    matrix = oracles.covariance(x[:, None], 1, lengthscale=4)
    expected = oracles.terms(matrix, [range(i) for i in range(6)], y).sum()
    shuffled = [5, 3, 1, 0, 2, 4]
    forms = np.asarray, list, pd.DataFrame, lambda a: pd.Series(a, shuffled, dtype="Int64")
    for form in forms:
        kernel = jc.Matern(lengthscale=4, variance=1)
        pattern = jc.select_pattern(kernel, form(x), 50, noise=1)
        assert_allclose(jc.log_likelihood(kernel, form(x), form(y), pattern, 1), expected)


def test_one_point():
    patterns = jc.select_pattern(KERNEL, [2.0], 5), jc.ball_pattern([2.0], 2, aggregate=1.5)
    for pattern in *patterns, jc.thin(KERNEL, [2.0], patterns[0], like=patterns[1]):
        found = jc.log_likelihood(KERNEL, [2.0], [1.0], pattern, 3.0)
        assert_allclose(found, -np.log(8 * np.pi) / 2 - 1 / 8)
    assert_allclose(jc.factor(KERNEL, [2.0], pattern, 3.0).unwhiten([1.0]), 2)
    assert_allclose(jc.predict(KERNEL, [2.0], [1.0], [2.0], noise=3.0), [[0.25], [0.75]])


def test_float32_stays_float32():
    x, y = X.astype(np.float32), Y.astype(np.float32)
    pattern = jc.select_pattern(KERNEL, x, 4, 0.1)
    value, slope = jax.value_and_grad(jc.log_likelihood, 1)(KERNEL, x, y, pattern, 0.1)
    mean = jc.predict(KERNEL, x, y, x[:3], 4, 0.1).mean
    assert value.dtype == slope.dtype == mean.dtype == np.float32
    sets = oracles.conditioning_sets(pattern)
    assert_allclose(value, oracles.terms(oracles.covariance(X, 0.1), sets, Y).sum(), rtol=1e-5)
    assert_allclose(mean, jc.predict(KERNEL, X, Y, X[:3], 4, 0.1).mean, rtol=1e-4)


def test_named_columns_match_by_name():
    table = pd.DataFrame(X, columns=["east", "north"])
    swapped = table[["north", "east"]]
    assert_allclose(KERNEL(table, swapped), KERNEL(X))
    for call in jc.predict, jc.posterior:
        expected = call(KERNEL, X, Y, X, 4, 0.1).mean
        assert_allclose(call(KERNEL, table, Y, swapped, 4, 0.1).mean, expected)
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(KERNEL(table, table.rename(columns=str.upper)), KERNEL(X))
    with pytest.raises(ValueError, match="Rename"):
        KERNEL(table, swapped.rename(columns={"east": "x"}))
