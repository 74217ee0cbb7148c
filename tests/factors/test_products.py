"""Hierarchical products, and predictions that they refine."""

import dataclasses

import fitting
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.factors.hierarchy import hierarchy
from jaxchol._src.factors.products import Sources, checked_product
from jaxchol._src.kernels.base import checked
from jaxchol._src.models.estimation.approximation import Given

KERNEL, N = jc.Matern(lengthscale=0.3), 9000
POINTS, V = oracles.points(N), np.random.default_rng(0).normal(size=(N, 1))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("kernel", "x"),
    [
        (KERNEL, POINTS[:, :1]),
        (KERNEL + jc.Matern(0.5, [0.002, 0.01]), (POINTS - 0.5) ** 3),
        (jc.Sphere(jc.Matern(1.5, 300.0)), POINTS * [360, 180] - [180, 90]),
        (jc.CustomKernel(lambda a, b: a[0] * b[0] / (1 + 400 * jnp.sum((a - b) ** 2))), POINTS),
    ],
    ids=["line", "clusters", "sphere", "own"],
)
def test_a_walk_is_close_in_a_fraction_of_the_pairs(kernel, x):
    exact, kernel = np.asarray(kernel(x[:128], x)) @ V, checked(kernel, x)
    sources = Sources(kernel, x, V).within(np.array([1e-5 * rms(exact)]), hierarchy(kernel, x))
    found, pairs = sources.with_work(x[:128], None)
    assert rms(found - exact) < 1e-5 * rms(exact) and pairs.mean() < N / 2
    assert_allclose(sources.at(x[5:7], None), found[5:7], rtol=1e-12)


@pytest.mark.thorough
def test_three_coordinates():
    x, v = oracles.points(70_000, 3), np.random.default_rng(0).normal(size=(70_000, 1))
    exact, kernel = oracles.matern(x[:128], x) @ v, checked(KERNEL, x)
    sources = Sources(kernel, x, v).within(np.array([1e-4 * rms(exact)]), hierarchy(kernel, x))
    found, pairs = sources.with_work(x[:128], None)
    assert rms(found - exact) < 1e-4 * rms(exact) and pairs.mean() < len(x) / 3


@pytest.mark.thorough
def test_a_tolerance_holds_under_transformations():
    def product(length):
        return jc.kernel_matvec(jc.Matern(1.5, length), POINTS, V, 0.5, tolerance=1e-6)[:64]

    def dense(length):
        return oracles.matern(POINTS[:64], POINTS, length) @ V + 0.5 * V[:64]

    both = jax.jit(jax.vmap(product))(np.array([0.3, 0.1]))
    for found, length in (product(0.3), 0.3), (both[0], 0.3), (both[1], 0.1):
        assert 1e-12 < rms(found - dense(length)) / rms(dense(length)) < 1e-6
    slope = jax.jit(jax.grad(lambda length: product(length).sum()))(0.3)
    assert_allclose(slope, oracles.slope(dense, 0.3, 1.0).sum(), rtol=1e-6)


def test_a_rough_product_gives_way_to_the_exact_one():
    x, v = POINTS[:600], V[:600]
    kernel = checked(KERNEL, x)
    tree = hierarchy(kernel, x)
    wrong = tree._replace(panels=tree.panels + 0.01)
    found = checked_product(Sources(kernel, x, v), wrong, np.array([1e-6]), None)
    assert_allclose(found, oracles.matern(x, x) @ v)


X = POINTS[:300][np.hypot(*(POINTS[:300] - 0.5).T) > 0.25]
TARGETS = 0.5 + 0.3 * (oracles.points(20, seed=1) - 0.5)
Y = oracles.draw(oracles.covariance(X, 0.1))


def off(mean, noise=0.1, y=Y):
    exact, covariance = oracles.kriging(X, y, TARGETS, noise)
    return rms((mean - exact) / np.diag(covariance) ** 0.5)


@pytest.mark.parametrize("shared", [0, pytest.param(8, marks=pytest.mark.thorough)])
def test_steps_take_the_mean_to_exact_kriging(shared):
    arguments = KERNEL, X, Y, TARGETS, 8, 0.1
    local, found = (jc.predict(*arguments, shared=shared, refine=steps) for steps in (0, 12))
    assert off(found.mean) < 0.002 < 0.1 < off(local.mean)
    assert_allclose(found.variance, local.variance)
    assert off(jc.posterior(*arguments, shared=shared, refine=12).mean) < 0.002


@pytest.mark.thorough
def test_a_refined_mean_has_the_slope_of_exact_kriging():
    def total(noise):
        return jc.predict(KERNEL, X, Y, TARGETS, 8, noise, refine=16).mean.sum()

    expected = oracles.slope(lambda noise: oracles.kriging(X, Y, TARGETS, noise)[0].sum(), 0.1, 1.0)
    assert_allclose(jax.jit(jax.grad(total))(0.1), expected, rtol=0.01)


@pytest.mark.parametrize("latent", [False, True])
def test_a_model_refines_its_predictions_and_says_so(latent, tmp_path):
    form = fitting.specified(KERNEL + jc.Matern(0.5, 0.05), X, Y)
    form = dataclasses.replace(form, refines=True, fixed_mean=0.0)
    model = fitting.fit(form, Given(4, None, latent))
    kernel, local = model.kernel, fitting.changed(model, refines=False)
    duals = np.linalg.solve(kernel(X) + model.noise * np.eye(len(X)), Y)
    for term, part in (None, kernel), ("left", kernel.left):
        mean, variance = model.predict(TARGETS, term=term, k=4)
        errors = (mean - part(TARGETS, X) @ duals) / variance**0.5
        assert rms(errors) < 0.02 and np.abs(errors).max() < model.prediction_error <= 0.3
    assert_allclose(model.posterior(TARGETS, k=4).mean, kernel(TARGETS, X) @ duals, atol=0.02)
    assert np.isnan(local.prediction_error) and "Predictions are refined" in model.summary()
    model.save(tmp_path / "model")
    assert_allclose(jc.load(tmp_path / "model").predict(TARGETS, k=4), model.predict(TARGETS, k=4))
