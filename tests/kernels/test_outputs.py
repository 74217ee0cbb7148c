import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxchol as jc

SITES = np.array([[0.3, 0.2], [0.1 + 0.2, 0.2], [0.3, 0.2 + 1e-9], [0.5, 0.9]])
ROWS = jc.long_form(SITES, 3).x


@pytest.mark.parametrize("count", [3, 7])
def test_coregional_is_a_kronecker_product(count):
    correlation = np.corrcoef(np.random.default_rng(0).normal(size=(count, 20)))
    scales = 10.0 ** np.arange(count)
    kernel = jc.Coregional(jc.Matern(1.5, 0.3), count, ratios=scales[1:], correlation=correlation)
    expected = np.kron(oracles.covariance(SITES), correlation * np.outer(scales, scales))
    assert_allclose(kernel(jc.long_form(SITES, count).x), expected, rtol=1e-12)
    assert_allclose(kernel.correlation, correlation)


def slopes_of_matern(nu, length):
    """By the recurrence M'(s^2) = -M_(nu - 1)(s^2) / (4 (nu - 1)), with SciPy's Bessel function."""
    lags, c = SITES[:, None] - SITES[None], 2 * nu / length**2
    s = np.sqrt(c * (lags**2).sum(axis=2)).clip(1e-60)
    value, first, second = (
        2 ** (1 - nu) / special.gamma(nu) * s ** (nu - i) * special.kv(nu - i, s) * (-c) ** i
        for i in range(3)
    )
    blocks = np.zeros((4, 4, 3, 3))
    blocks[..., 0, 0], blocks[..., 1:, 0] = value, first[..., None] * lags
    blocks[..., 0, 1:] = -blocks[..., 1:, 0]
    outer = lags[..., None] * lags[..., None, :]
    blocks[..., 1:, 1:] = -first[..., None, None] * np.eye(2) - second[..., None, None] * outer
    return blocks.swapaxes(1, 2).reshape(12, 12)


@pytest.mark.parametrize(
    ("nu", "free"), [(1.5, False), (2.5, False), (3.5, False), (1.8, False), (2.2, True)]
)
def test_derivatives_at_and_near_distance_zero(nu, free):
    found = jc.Derivatives(jc.Matern(nu, 0.4, free_nu=free))(ROWS)
    assert_allclose(found, slopes_of_matern(nu, 0.4), atol=1e-9)


def guarded(a, b, length, order):
    squared = jnp.sum((a - b) ** 2)
    s = jnp.where(squared > 0, jnp.sqrt(3 * jnp.where(squared > 0, squared, 1)), 0) / length
    return (1 + order * s) * jnp.exp(-s)


def test_derivatives_of_a_guarded_square_root():
    kernel = jc.Derivatives(jc.CustomKernel(guarded, length=0.4, order=1.0))
    assert_allclose(kernel(ROWS), slopes_of_matern(1.5, 0.4), rtol=0, atol=1e-6)  # of 18.75


def test_derivatives_pass_through_a_warp():
    warped = jc.Derivatives(jc.Warped(jc.Matern(2.5, 0.8), lambda point: 2 * point))
    assert_allclose(warped(ROWS), slopes_of_matern(2.5, 0.4), atol=1e-9)


def test_periodic_and_on_columns():
    x = oracles.points(6, 3) * 30
    season = 2 * np.exp(-2 * np.sin(np.pi * (x[:, 2:] - x[:, 2]) / 7) ** 2 / 0.25)
    kernel = jc.OnColumns(jc.Matern(1.5, 9), [0, 1]) * jc.OnColumns(jc.Periodic(7, 0.5, 2), -1)
    expected = oracles.matern(x[:, :2], x[:, :2], 9) * season
    assert_allclose(
        [kernel(x), jax.vmap(jax.vmap(kernel.evaluate, (None, 0)), (0, None))(x, x)], [expected] * 2
    )


TWO = jc.Coregional(jc.Matern(), 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TWO([[0, 1], [0, 2]]), "from 0 to 1, but row 1 is 2"),
        (lambda: TWO([[0, 0.5]]), "whole number"),
        (lambda: TWO([0.0]), "one column"),
        (lambda: (TWO + jc.Matern())([[0, 0]]), "read the last column of x alike"),
        (lambda: jc.Anisotropic(TWO), "outermost"),
        (lambda: jc.Coregional(jc.Matern(), 1), "at least 2"),
        (lambda: jc.Coregional(jc.Matern(), 3, ratios=[1.0]), r"shape \(2,\)"),
        (lambda: jc.Coregional(jc.Matern(), 2, correlation=2 * np.eye(2)), "ones on its diagonal"),
        (lambda: jc.Derivatives(jc.Matern())([[0, 2]]), "from 0 to 1"),
        (lambda: jc.Derivatives(jc.Matern(0.5) + jc.Matern()), "nu=0.5 is too rough"),
        (
            lambda: jc.Derivatives(jc.CustomKernel(guarded, length=0.4, order=0.0))(ROWS),
            "rough along coordinate 0",
        ),
        (lambda: (jc.Derivatives(jc.Matern()) * jc.Derivatives(jc.Matern()))(ROWS), r"\(a \* b\)"),
        (lambda: jc.OnColumns(jc.Matern(), 2)(SITES), r"columns \[2\]"),
        (lambda: jc.Periodic([1, 2, 3])(SITES), "period has shape"),
        (lambda: jc.long_form(SITES, np.ones(4), np.ones((4, 3))), "shape of x"),
        (lambda: jc.long_form(SITES, np.full(4, np.inf)), "finite"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_traced_faults_give_nan():
    assert np.isnan(jax.jit(lambda x: TWO(x))(np.array([[0, 2.0]])))
    assert np.isnan(jax.jit(lambda nu: jc.Derivatives(jc.Matern(nu))([[0, 1.0]]))(0.9))


def test_long_form_and_back():
    table = pd.DataFrame({"a": pd.array([1, None, 3], "Int64"), "b": [np.nan, 5.0, 6.0]})
    rows = jc.long_form([7.0, 7.0, 9.0], table)
    assert rows.x.tolist() == [[7, 0], [7, 1], [9, 0], [9, 1]] and rows.rows.tolist() == [
        0,
        1,
        2,
        2,
    ]
    assert_array_equal(rows.wide(rows.y), [[1, np.nan], [np.nan, 5], [3, 6]])
    assert jc.long_form([[1, 2]], [3], [[4, 5]]).y.tolist() == [3, 4, 5]
