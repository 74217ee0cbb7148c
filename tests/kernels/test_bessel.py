"""The Matérn kernel of any smoothness, against SciPy's Bessel function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma, gammaln, kve

import jaxchol as jc
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.bessel import free_table

NUS = [0.1, 0.25, 0.5, 0.9, 1 - 1e-9, 1.0, 1.001, 1.5, 2.0, 2.2, 3.0, 4.7, 10.0]
DISTANCES = np.geomspace(1e-12, 1e3, 1500)


def scaled_bessel(nu, order, power, s):
    """2^(1 - nu) s^power K_order(s) / Gamma(nu)."""
    return np.exp((1 - nu) * np.log(2) - gammaln(nu) + power * np.log(s) - s) * kve(order, s)


def expected(nu, r):
    return scaled_bessel(nu, nu, nu, np.sqrt(2 * nu) * r)


def expected_slope(nu, r):
    return -np.sqrt(2 * nu) * scaled_bessel(nu, nu - 1, nu, np.sqrt(2 * nu) * r)


def in_nu(function, nu, r):
    step = 1e-3 * nu
    near, far = (function(nu + h, r) - function(nu - h, r) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def correlation(nu, r):
    return jc.Matern(nu).evaluate(jnp.zeros(1), r[None])


@jax.jit
def derivatives(nu, distances):
    def at(r):
        reverse, forward = jax.grad(correlation, (0, 1)), jax.jacfwd(correlation, (0, 1))
        return reverse(nu, r), forward(nu, r), jax.jacfwd(reverse, (0, 1))(nu, r)

    return jax.vmap(at)(distances)


@pytest.mark.parametrize("nu", NUS)
def test_values_with_a_free_nu(nu):
    values = jc.Matern(nu, free_nu=True)([0.0], np.append(0, DISTANCES))[0]
    assert values[0] == 1
    np.testing.assert_allclose(values[1:], expected(nu, DISTANCES), rtol=2e-12, atol=1e-290)


@pytest.mark.parametrize("nu", [0.1, 1, 1.5, 3.3])
def test_values_with_a_held_nu(nu):
    values = jc.Matern(nu)([0.0], np.append(0, DISTANCES))[0]
    assert values[0] == 1
    np.testing.assert_allclose(values[1:], expected(nu, DISTANCES), rtol=2e-12, atol=1e-290)


@pytest.mark.parametrize(("nu", "least", "most"), [(1e-3, 1e-140, 1e4), (100.0, 0.02, 50)])
def test_values_at_the_extremes(nu, least, most):
    r = np.geomspace(least, most, len(DISTANCES) + 1)
    np.testing.assert_allclose(jc.Matern(nu, free_nu=True)([0.0], r)[0], expected(nu, r), 2e-12)


@pytest.mark.parametrize("nu", [0.8, 3.0])
def test_close_points_are_right_to_rounding(nu):
    r = np.geomspace(1e-12, 1e-5, len(DISTANCES) + 1)
    quarter = nu * r**2 / 2
    series = 1 + quarter / (1 - nu)
    if nu < 1:
        series -= gamma(1 - nu) / gamma(1 + nu) * quarter**nu * (1 + quarter / (1 + nu))
    np.testing.assert_allclose(jc.Matern(nu, free_nu=True)([0.0], r)[0], series, rtol=4e-16)


@pytest.mark.parametrize("nu", NUS)
def test_first_and_second_derivatives(nu):
    r = np.geomspace(1e-9, 20, 60)
    reverse, forward, ((nu_nu, nu_r), (r_nu, r_r)) = derivatives(nu, r)
    np.testing.assert_allclose(forward, reverse, rtol=1e-10, atol=1e-15)
    np.testing.assert_allclose(reverse[0], in_nu(expected, nu, r), rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(reverse[1], expected_slope(nu, r), rtol=1e-10)
    twice = in_nu(lambda nu, r: in_nu(expected, nu, r), nu, r)
    np.testing.assert_allclose(nu_nu, twice, rtol=1e-6, atol=1e-7)
    for mixed in (nu_r, r_nu):
        np.testing.assert_allclose(mixed, in_nu(expected_slope, nu, r), rtol=1e-5, atol=1e-10)
    s = np.sqrt(2 * nu) * r
    terms = 2 * nu * scaled_bessel(nu, nu - 2, nu, s), expected_slope(nu, r) / r
    assert (abs(r_r - sum(terms)) <= 1e-9 * (terms[0] - terms[1])).all()


@pytest.mark.parametrize("nu", NUS)
def test_derivatives_at_zero_far_away_and_at_nan(nu):
    r = np.resize([0.0, 1e6, np.nan], 60)
    at_zero, far, at_nan = np.array(jax.tree.leaves(derivatives(nu, r))).T[:3]
    np.testing.assert_allclose(at_zero, [0] * 7 + [-nu / (nu - 1) if nu > 1 else 0], rtol=1e-12)
    assert (far == 0).all()
    assert np.isnan(at_nan).all()


def test_second_derivative_in_nu_survives_a_loop():
    r = np.array([[0.1, 0.5], [1.0, 2.0]])

    def total(nu):
        kernel, _ = jc.Matern(nu)._lifted(jnp.asarray(r))
        return jax.lax.map(lambda a: pairwise(kernel, a[None], 0 * a[None]), r).sum()

    twice = in_nu(lambda nu, r: in_nu(expected, nu, r), 1.3, r).sum()
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(total)))(1.3), twice, rtol=1e-6)


def test_a_third_derivative_in_nu_is_not_finite_rather_than_wrong():
    third = jax.jacfwd(jax.jacfwd(jax.jacfwd(lambda nu: free_table(nu).change)))
    assert not np.isfinite(jax.jit(third)(1.0))


@pytest.mark.parametrize(("nu", "free"), [(0.1, True), (1.0, True), (10.0, True), (2.2, False)])
def test_float32(nu, free):
    r = DISTANCES.astype(np.float32)
    values = jc.Matern(nu, free_nu=free)(np.zeros(1, np.float32), r)[0]
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, expected(nu, r.astype(float)), rtol=0, atol=4e-7)


def test_traced_bad_values_give_nan():
    nus, r = np.array([-1, 0, 101, np.nan, 1.2]), np.array([0.0, 1.0, np.nan])
    values = jax.jit(jax.vmap(lambda nu, r: jc.Matern(nu)([0.0], r)[0], (0, None)))(nus, r)
    assert np.isnan(values[:4]).all()
    np.testing.assert_allclose(values[4], [1, expected(1.2, 1.0), np.nan])
