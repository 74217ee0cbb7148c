"""A fitted model's inference, against dense universal kriging."""

import dataclasses
import functools

import fitting
import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxchol as jc
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.models.reporting.summary import summary
from jaxchol._src.models.specification.coefficients import Coefficients

N, M = 24, 5
RNG = np.random.default_rng(0)
X, TARGETS = oracles.points(N), 1.5 * oracles.points(M, seed=1)
COVARIATE, NEW_COVARIATE = RNG.normal(size=N), 3 * RNG.normal(size=M)
KNOWN = 0.02 * RNG.random(N)
Y = oracles.draw(oracles.covariance(X, 0.1 + KNOWN), shape=(6,)) + 2 * COVARIATE[:, None]
DESIGN, NEW_DESIGN = (np.column_stack([c**0, c]) for c in (COVARIATE, NEW_COVARIATE))
# The model sees the covariate at a size and offset that must cost no digits.
LARGE, NEW_LARGE = 1e6 * (COVARIATE + 5), 1e6 * (NEW_COVARIATE + 5)


METHODS = {"sparse": {"k": N - 1, "latent": False}, "dense": {}}
COSTLY = {"shared": METHODS["sparse"] | {"shared": 6}}
EVERY_METHOD = pytest.mark.parametrize(
    "model",
    [*METHODS, *(pytest.param(name, marks=pytest.mark.thorough) for name in COSTLY)],
    indirect=True,
)


@functools.cache
def fitted(method):
    return jc.fit(
        jc.Matern(), X, Y, covariates=LARGE, known_noise=KNOWN, **(METHODS | COSTLY)[method]
    )


@pytest.fixture
def model(request):
    return fitted(getattr(request, "param", "sparse"))


def dense(model, x, y, design, noise, targets, new_design):
    """The mean and covariance at the targets, from the bordered kriging system."""
    scales = model.kernel.lengthscale, model.kernel.variance
    zeros = np.zeros((design.shape[1],) * 2)
    system = np.block([[oracles.covariance(x, noise, *scales), design], [design.T, zeros]])
    right = np.vstack([oracles.matern(x, targets, *scales), new_design.T])
    weights = np.linalg.solve(system, right)
    return weights[: len(x)].T @ y, oracles.matern(targets, targets, *scales) - right.T @ weights


def dense_at_targets(model):
    return dense(model, X, Y, DESIGN, model.noise + KNOWN, TARGETS, NEW_DESIGN)


@EVERY_METHOD
def test_prediction_is_universal_kriging(model):
    mean, covariance = dense_at_targets(model)
    prediction = model.predict(TARGETS, NEW_LARGE)
    assert_allclose(prediction.mean, mean, rtol=1e-7)
    assert_allclose(prediction.variance, covariance.diagonal(), rtol=1e-7)


@EVERY_METHOD
def test_posterior_is_universal_kriging_even_when_jax_is_in_float32(model):
    mean, covariance = dense_at_targets(model)
    with jax.enable_x64(False):
        joint = model.posterior(TARGETS, NEW_LARGE)
        assert_allclose(joint.mean, mean, rtol=1e-8)
        assert_allclose(joint.covariance(), covariance, rtol=1e-8)
        assert_allclose(joint.variance(), covariance.diagonal(), rtol=1e-8)
        assert_allclose(joint.logdet(), np.linalg.slogdet(covariance)[1], rtol=1e-8)
        draws = joint.sample(jax.random.key(0), 4000)
    assert draws.shape == (M, 6, 4000) and draws.dtype == np.float64
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.T - mean.T).T.reshape(M, -1))
    independent = white.reshape(M * 6, -1)  # across replicates too
    assert_allclose(independent @ independent.T / 4000, np.eye(M * 6), atol=0.1)
    assert_allclose(white @ white.T / white.shape[1], np.eye(M), atol=0.04)


@EVERY_METHOD
def test_a_held_mean_has_no_uncertainty(model):
    data = model._data._replace(y=Y[:, 0], covariates=np.zeros((N, 0)), coding=Coding())
    form = dataclasses.replace(model._estimates.model, data=data, fixed_mean=2.0)
    empty = Coefficients(np.zeros((0, 1)), np.zeros((0, 0)))
    held = jc.Model(model._estimates._replace(model=form, linear=empty))
    noise, nothing = model.noise + KNOWN, np.zeros((N, 0))
    mean, covariance = dense(model, X, Y[:, 0] - 2, nothing, noise, TARGETS, nothing[:M])
    joint = held.posterior(TARGETS)
    assert_allclose(joint.mean, mean + 2)
    assert_allclose(joint.variance(), covariance.diagonal())
    assert joint.sample(jax.random.key(0)).shape == held.predict(TARGETS).mean.shape == (M,)
    assert held.leave_one_out().mean.shape == (N,)
    assert list(held.standard_errors) == ["lengthscale", "variance", "noise"]
    assert ["mean", "2", "fixed"] in [line.split() for line in held.summary().splitlines()]


@EVERY_METHOD
def test_leave_one_out_is_kriging_without_each_row(model):
    left_out, noise = model.leave_one_out(), model.noise + KNOWN
    for row in range(N):
        rest = (np.delete(a, row, axis=0) for a in (X, Y, DESIGN, noise))
        mean, variance = dense(model, *rest, X[[row]], DESIGN[[row]])
        assert_allclose(left_out.mean[row], mean[0], rtol=1e-7)
        assert_allclose(left_out.variance[row], variance.item(), rtol=1e-7)


def test_a_row_that_alone_sets_a_coefficient_cannot_be_left_out():
    model = jc.fit(jc.Matern(), X, Y, N - 1, np.arange(N) == 3, known_noise=KNOWN)
    assert np.flatnonzero(np.isnan(model.leave_one_out().variance)).tolist() == [3]


@EVERY_METHOD
def test_standard_errors_and_aic(model):
    scales = model.kernel.lengthscale, model.kernel.variance
    matrix = oracles.covariance(X, model.noise + KNOWN, *scales)
    value, _, spread = oracles.profile(matrix, Y, np.column_stack([np.ones(N), COVARIATE + 5]))
    errors = model.standard_errors
    assert_allclose(errors["mean"], np.full(6, spread[0, 0] ** 0.5), strict=True)
    assert_allclose(1e6 * errors["coefficients"], np.full((1, 6), spread[1, 1] ** 0.5), strict=True)
    assert_allclose(model.aic, 2 * (3 + 2 * 6) - 2 * value)
    assert_allclose(fitting.changed(model, reml=True).aic, 2 * 3 - 2 * value)


@EVERY_METHOD
def test_every_method_finds_the_same_estimates_and_keeps_them_in_a_file(model, tmp_path):
    assert_allclose(model.log_likelihood, fitted("sparse").log_likelihood, atol=1e-4)
    for name, error in fitted("sparse").standard_errors.items():
        assert_allclose(model.standard_errors[name], error, rtol=0.25)  # average, for expected
    model.save(tmp_path / "model.npz")
    loaded = jc.load(tmp_path / "model.npz")
    assert loaded.summary() == model.summary() and loaded.divergence == 0
    assert_allclose(loaded.predict(TARGETS, NEW_LARGE).mean, dense_at_targets(model)[0], rtol=1e-7)


@EVERY_METHOD
def test_slopes_of_the_predictor_under_jit_and_vmap(model):
    def moments(predictor, target):
        mean, variance = predictor(target[None], NEW_LARGE[:1])
        return mean[0, 0] + variance[0]

    def expected(targets):
        mean, covariance = dense(
            model, X, Y, DESIGN, model.noise + KNOWN, targets, NEW_DESIGN[[0] * M]
        )
        return mean[:, 0] + covariance.diagonal()

    slopes = jax.jit(jax.vmap(jax.grad(moments, 1), (None, 0)))(model.predictor(), TARGETS)
    assert_allclose(slopes[:, 0], oracles.slope(expected, TARGETS, np.eye(2)[0]), atol=1e-6)


def test_summary(model):
    text = model.summary(["height"])
    table = {line.split()[0]: line.split()[-2:] for line in text.splitlines() if line}
    errors = model.standard_errors
    for name, estimate, error in [
        ("mean[0]", model.mean[0], errors["mean"][0]),
        ("height[5]", model.coefficients[0, 5], errors["coefficients"][0, 5]),
        ("lengthscale", model.kernel.lengthscale, errors["lengthscale"]),
        ("noise", model.noise, errors["noise"]),
    ]:
        assert_allclose(np.array(table[name], float), [estimate, error], rtol=5e-3)
    assert text.startswith("Matern(nu=1.5)\nFitted to 24 points with 6 replicates by maximum")
    assert text.endswith(f"Log-likelihood {model.log_likelihood:.2f}, AIC {model.aic:.2f}")


def test_summary_spells_out_a_compound_kernel(model):
    tilted = jc.Anisotropic(jc.Matern(0.5), ratio=3.0, angle=40.0)
    kernel = (tilted + jc.Matern(free_nu=True)) * jc.SquaredExponential(np.ones(20))
    text = summary(fitting.changed(model, kernel=kernel)._estimates, 0.0, None)
    assert text.startswith("(Anisotropic(Matern(nu=0.5)) + Matern) * SquaredExponential\n")
    assert "ratio 3, angle 40.0 degrees" in text and "right.lengthscale: 8 more" in text


def test_noise_at_its_boundary_is_reported_and_the_model_works():
    smooth = np.sin(np.outer(X.sum(axis=1), np.arange(1, 7)) / 2)
    model = jc.fit(jc.Matern(), X, smooth, N - 1, LARGE, known_noise=np.zeros(N))
    assert "Note: noise is at its boundary" in model.summary() and "nan" not in model.summary()
    for prediction in model.predict(TARGETS, NEW_LARGE), model.leave_one_out():
        assert np.isfinite(model.interval(prediction, "observation")).all()


def test_intervals_for_the_field_and_for_an_observation(model):
    mean, variance = np.array([1.0, -2.0]), np.array([0.5, 2.0])
    prediction, own = jc.Prediction(mean, variance), np.array([0.1, 0.3])
    assert_allclose(
        model.interval(prediction, "field", 0.9), norm(mean, variance**0.5).interval(0.9)
    )
    assert_allclose(
        model.interval(prediction, "observation", known_noise=own),
        norm(mean, (variance + model.noise + own) ** 0.5).interval(0.95),
    )


PREDICTION = jc.Prediction(np.zeros(2), np.ones(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(TARGETS), "covariates are missing"),
        (lambda m: m.posterior(TARGETS), "covariates are missing"),
        (
            lambda m: m.predict(TARGETS, NEW_DESIGN),
            "has 2 columns, but the model was fitted with 1",
        ),
        (lambda m: m.predict(TARGETS, LARGE), r"covariates must have shape \(5,\)"),
        (lambda m: m.predict(TARGETS, [0, 1, np.nan, 3, 4]), "covariates must be finite.*row 2"),
        (lambda m: m.summary(["a", "b"]), "names has 2 entries"),
        (lambda m: m.interval(PREDICTION, "mean"), "'field' or 'observation'"),
        (lambda m: m.interval(PREDICTION, "observation"), "fitted with known_noise"),
        (lambda m: m.interval(PREDICTION, "field", known_noise=1.0), "field has no noise"),
        (lambda m: m.interval(PREDICTION, "field", 95), "level must lie between 0 and 1"),
        (lambda m: m.interval(TARGETS, "field"), "must be a Prediction"),
        (
            lambda m: fitting.changed(m, kernel=jc.Sphere(m.kernel)).predict([[40, 120]], [0]),
            "latitude must be within ±90",
        ),
    ],
)
def test_bad_input(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)
