"""The distribution and the whitened field. docs/numpyro.md runs them under NUTS."""

import contextlib

import jax
import numpy as np
import numpyro
import oracles
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.distributions import MultivariateNormal, Poisson
from numpyro.infer.util import log_density
from scipy.stats import multivariate_normal, norm, poisson

import jaxchol as jc
from jaxchol.numpyro import VecchiaNormal, sample_field

X, LOC = oracles.points(5), np.arange(5.0)
LENGTHS = np.array([0.3, 0.9])  # as many as coordinates, so that a batch could pass for one kernel


def distribution(lengthscale=0.3, loc=LOC):
    """It drops some nonzeros, so its covariance is not the kernel's."""
    return VecchiaNormal(jc.Matern(lengthscale=lengthscale), X, jc.knn_pattern(X, k=2), 0.1, loc)


def dense(lengthscale=0.3, loc=LOC):
    sets = oracles.conditioning_sets(jc.knn_pattern(X, k=2))
    lower = oracles.factor(oracles.covariance(X, 0.1, lengthscale), sets)
    return multivariate_normal(np.broadcast_to(loc, 5), np.linalg.inv(lower @ lower.T))


VALUES = np.random.default_rng(0).normal(size=(3, 2, 5)) + LOC


def test_density_entropy_and_variance_are_the_dense_ones():
    found = jax.jit(VecchiaNormal.log_prob)(distribution(), VALUES)  # it is a pytree
    assert_allclose(found, dense().logpdf(VALUES), strict=True)
    assert_allclose(distribution().entropy(), dense().entropy())
    assert_allclose(distribution().variance, dense().cov.diagonal(), strict=True)


def test_a_batch_from_vmap_is_its_members():
    batch = jax.vmap(lambda length: distribution(length, 2 * length))(LENGTHS)
    members = [dense(length, 2 * length) for length in LENGTHS]
    assert (batch.batch_shape, batch.event_shape) == ((2,), (5,))
    found = jax.jit(lambda b: (b.mean, b.variance, b.entropy(), b.log_prob(VALUES)))(batch)
    expected = [
        [one.mean for one in members],
        [one.cov.diagonal() for one in members],
        [one.entropy() for one in members],
        np.transpose([one.logpdf(VALUES[:, i]) for i, one in enumerate(members)]),
    ]
    for part, right in zip(found, expected, strict=True):
        assert_allclose(part, np.array(right), strict=True)


def test_values_broadcast_with_a_nested_batch():
    batch = jax.vmap(jax.vmap(distribution))(LENGTHS[:, None])
    expected = np.array([dense(length).logpdf(VALUES[:, 0]) for length in LENGTHS])
    assert_allclose(jax.jit(VecchiaNormal.log_prob)(batch, VALUES[:, 0]), expected, strict=True)
    assert jax.eval_shape(batch.log_prob, LOC).shape == (2, 1)


@pytest.mark.thorough
def test_gradients_pass_through_a_batch():
    def total(lengths):
        batch = jax.vmap(distribution)(lengths)
        return (batch.variance @ LOC + batch.log_prob(VALUES[0, 0])).sum()

    def exact(length):
        return dense(length).cov.diagonal() @ LOC + dense(length).logpdf(VALUES[0, 0])

    expected = [oracles.slope(exact, length, 1.0) for length in LENGTHS]
    assert_allclose(jax.jit(jax.grad(total))(LENGTHS), expected, rtol=1e-7)


def test_draws_have_each_members_mean_and_covariance_and_are_independent():
    batch, key = jax.vmap(distribution)(LENGTHS), jax.random.key(0)
    draws = np.asarray(batch.sample(key, (200, 100)))
    assert draws.shape == (200, 100, 2, 5)
    assert_allclose(draws.mean(axis=(0, 1)), [LOC, LOC], atol=0.03)
    expected = scipy.linalg.block_diag(*(dense(length).cov for length in LENGTHS))
    assert_allclose(np.cov(draws.reshape(-1, 10).T), expected, atol=0.04)
    assert jax.eval_shape(distribution().sample, key).shape == (5,)


def test_a_series_counts_by_position():
    y, loc = (pd.Series(values, index=[9, 7, 5, 3, 1]) for values in (VALUES[0, 0], LOC))

    def model():
        numpyro.sample("y", distribution(loc=loc), obs=y)

    assert_allclose(log_density(model, (), {}, {})[0], dense().logpdf(VALUES[0, 0]))
    with pytest.raises(ValueError, match="value must be finite, but row 2"):
        distribution().log_prob(y.mask(y.index == 5))


@pytest.mark.parametrize(
    ("plates", "is_batch", "finish"),
    [
        ((3,), False, lambda d: d),
        ((2,), False, lambda d: d.expand((1,))),
        ((3, 2), True, lambda d: d),
        ((2,), False, lambda d: d.mask(True)),
        ((3,), True, lambda d: d.to_event(1)),
    ],
)
def test_plates_inside_scan(plates, is_batch, finish):
    pattern, covariance = jc.knn_pattern(X, k=2), np.array([dense(a).cov for a in LENGTHS])

    def vecchia(level):
        def member(length):
            return VecchiaNormal(jc.Matern(lengthscale=length), X, pattern, 0.1, level)

        return jax.vmap(member)(LENGTHS) if is_batch else member(0.3)

    def normal(level):
        return MultivariateNormal(level + np.zeros(5), covariance if is_batch else covariance[0])

    def model(build, y):
        def year(level, observed):
            with contextlib.ExitStack() as stack:
                for axis, size in enumerate(plates):
                    stack.enter_context(numpyro.plate(f"{axis}", size, dim=axis - len(plates)))
                return level + 1, numpyro.sample("y", finish(build(level)), obs=observed)

        return scan(year, 0.0, y, length=3)[1]

    with jax.numpy_rank_promotion("allow"):
        shape = (3, *plates, *finish(normal(0.0)).event_shape)
        y = np.random.default_rng(0).normal(size=shape)
        expected = log_density(model, (normal, y), {}, {})[0]
    assert_allclose(log_density(model, (vecchia, y), {}, {})[0], expected)
    assert jax.eval_shape(lambda: numpyro.handlers.seed(model, 0)(vecchia, None)).shape == shape


def field_at(white, pattern, lengthscale=0.3):
    with numpyro.handlers.substitute(data={"f_white": white}):
        return sample_field("f", jc.Matern(lengthscale=lengthscale), X, pattern, 0.1, LOC)


@pytest.mark.thorough
def test_a_whitened_field_has_the_dense_mean_and_covariance():
    pattern = jc.knn_pattern(X, k=2)
    assert_allclose(field_at(np.zeros(5), pattern), LOC, strict=True)
    root = field_at(np.eye(5), pattern) - LOC[None]
    assert_allclose(root.T @ root, dense().cov)
    with numpyro.handlers.seed(rng_seed=0), numpyro.plate("years", 3):
        fields = sample_field("f", jc.Matern(), X, pattern)
    assert fields.shape == (3, 5) and len(np.unique(fields)) == 15


@pytest.mark.thorough
def test_a_whitened_field_uses_shared_points():
    """With no neighbours, the covariance is Nyström's with the exact diagonal."""
    pattern = jc.select_pattern(jc.Matern(lengthscale=0.3), X, 0, 0.1, shared=2)
    pivots = np.asarray(pattern._shared)

    def exact(lengthscale):
        matrix = oracles.covariance(X, 0, lengthscale)
        low = matrix[:, pivots] @ np.linalg.solve(matrix[np.ix_(pivots, pivots)], matrix[pivots])
        return low + np.diag(1.1 - low.diagonal())

    def covariance(lengthscale):
        root = field_at(np.eye(5), pattern, lengthscale) - LOC[None]
        return root.T @ root

    assert_allclose(jax.jit(covariance)(0.5), exact(0.5), atol=1e-7)
    assert_allclose(jax.jit(jax.jacrev(covariance))(0.5), oracles.slope(exact, 0.5, 1), atol=1e-6)


@pytest.mark.thorough
def test_the_joint_density_of_counts_on_a_whitened_field():
    pattern, white, counts = jc.knn_pattern(X, k=2), VALUES[0, 0] - LOC, np.arange(5) ** 2
    sets = oracles.conditioning_sets(pattern)

    def model(lengthscale):
        field = sample_field("f", jc.Matern(lengthscale=lengthscale), X, pattern, 0.1, LOC)
        numpyro.sample("counts", Poisson(jax.numpy.exp(field)), obs=counts)

    def exact(lengthscale):
        lower = oracles.factor(oracles.covariance(X, 0.1, lengthscale), sets)
        field = LOC + np.linalg.solve(lower.T, white)
        return norm.logpdf(white).sum() + poisson.logpmf(counts, np.exp(field)).sum()

    density = jax.value_and_grad(lambda at: log_density(model, (at,), {}, {"f_white": white})[0])
    assert_allclose(jax.jit(density)(0.4), [exact(0.4), oracles.slope(exact, 0.4, 1)], rtol=1e-7)


def test_bad_shapes():
    with pytest.raises(ValueError, match="loc must be one number or have shape"):
        distribution(loc=LOC[:, None])
    with pytest.raises(ValueError, match="value must have shape"):
        distribution().log_prob(LOC[:, None])
