import re

import fitting
import jax
import numpy as np
import oracles
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.models.estimation.approximation import Given

X = oracles.points(250)
Y = 3 + oracles.draw(oracles.covariance(X, 0.05))


def estimates(model):
    return np.array([model.kernel.lengthscale, model.kernel.variance, model.noise])


@pytest.mark.parametrize("reml", [False, True])
def test_nothing_dropped_agrees_with_a_dense_fit(reml):
    x, rng = X[:24], np.random.default_rng(0)
    covariate, known = rng.normal(size=24), 0.02 * rng.random(24)
    y = oracles.draw(oracles.covariance(x, 0.1 + known), shape=(6,)) + 2 * covariate[:, None]
    design = np.column_stack([np.ones(24), covariate])

    def dense(theta):
        return oracles.profile(oracles.covariance(x, theta[2] + known, *theta[:2]), y, design, reml)

    def loss(theta):
        return -dense(theta)[0]

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-7, "fatol": 1e-10}}
    best = np.exp(scipy.optimize.minimize(lambda t: loss(np.exp(t)), [-1, 0, -2], **options).x)
    information = 6 * oracles.information(
        lambda theta: oracles.covariance(x, theta[2] + known, *theta[:2]), best
    )

    # The covariate's size and offset must cost no digits.
    model = jc.fit(jc.Matern(), x, y, 23, 1e6 * (covariate + 5), known_noise=known, reml=reml)
    value, coefficients, spread = dense(best)
    assert model.converged and not model.notes
    assert_allclose(model.log_likelihood + reml * 6 * np.log(1e6), value, atol=1e-5)
    assert_allclose(estimates(model), best, rtol=1e-3)
    assert_allclose(1e6 * model.coefficients, coefficients[1:], rtol=1e-3)
    assert_allclose(model.mean, coefficients[0] - 5 * coefficients[1], rtol=1e-3)
    errors = [model.standard_errors[name] for name in ("lengthscale", "variance", "noise")]
    assert_allclose(errors, np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-2)
    assert_allclose(1e6 * model.standard_errors["coefficients"], np.sqrt(spread[1, 1]), rtol=1e-3)


@pytest.mark.parametrize("grid", [False, True])
def test_units_and_offsets_do_not_matter(grid):
    x = np.indices((25, 10)).reshape(2, -1).T / 25 if grid else X
    y, targets = oracles.draw(oracles.covariance(x, 0.05)), oracles.points(5, seed=1) * 0.36
    plain = jc.fit(jc.Matern(), x, y, k=6)
    offset = np.array([181_072, 5_757_030])
    moved = jc.fit(jc.Matern(), 3000 * x + offset, 1e-4 * y + 20, k=6)
    assert_allclose(estimates(moved), estimates(plain) * [3000, 1e-8, 1e-8], rtol=1e-5)
    expected, found = plain.predict(targets, k=6), moved.predict(3000 * targets + offset, k=6)
    assert_allclose(1e4 * (found.mean - 20), expected.mean, atol=1e-5)
    assert_allclose(1e8 * found.variance, expected.variance, rtol=1e-5)


def test_held_parameters_stay():
    fixed = {"lengthscale": 0.25, "noise": 0.07, "mean": 2.5}
    model = jc.fit(jc.Matern(), X, Y, k=6, fixed=fixed)
    assert (model.kernel.lengthscale, model.noise, model.mean) == (0.25, 0.07, 2.5)

    def loss(variance):
        matrix = oracles.covariance(X, 0.07, 0.25, variance)
        return (Y - 2.5) @ np.linalg.solve(matrix, Y - 2.5) + np.linalg.slogdet(matrix)[1]

    exact = scipy.optimize.minimize_scalar(loss, bounds=(0.1, 5)).x
    assert abs(model.kernel.variance - exact) < model.standard_errors["variance"]


def test_noise_free_data_give_a_usable_model_that_says_so():
    y = np.sin(4 * X[:, 0]) * np.cos(3 * X[:, 1])
    model = jc.fit(jc.Matern(), X, y, k=6)
    assert model.converged and any("noise is at its boundary" in note for note in model.notes)
    assert_allclose(model.predict(X[:5], k=6).mean, y[:5], atol=1e-4)


def test_a_large_fit_recovers_the_truth_and_shows_progress(capsys):
    # Far-apart copies of one layout give a large exact sample cheaply.
    copies = 80
    x = np.vstack([X + 9 * np.array(divmod(i, 9)) for i in range(copies)])
    y = 3 + oracles.draw(oracles.covariance(X, 0.05), shape=(copies,)).T.ravel()
    model = jc.fit(jc.Matern(), x, y, k=12, progress=True)
    errors = [model.standard_errors[name] for name in ("lengthscale", "variance", "noise")]
    assert (
        model.converged and (np.abs(estimates(model) - [0.3, 1, 0.05]) < 3 * np.array(errors)).all()
    )
    assert (np.array(errors) < 0.1 * estimates(model)).all()
    assert "log-likelihood" in capsys.readouterr().err


def test_a_length_for_each_input_takes_few_passes(capsys):
    x = oracles.points(250, 6)
    truth = oracles.covariance(x, 0.01, np.geomspace(0.5, 30, 6))
    y = oracles.draw(truth)
    kernel = jc.Matern(1.5, np.ones(6))
    model = jc.fit(kernel, x, y, start="kernel", latent=False, progress=True)
    passes = int(re.findall(r"(\d+) passes \[", capsys.readouterr().err)[-1])
    assert model.converged and passes < 60
    fitted = oracles.covariance(x, model.noise, model.kernel.lengthscale, model.kernel.variance)
    assert (
        oracles.profile(fitted, y, x[:, :1] ** 0)[0] > oracles.profile(truth, y, x[:, :1] ** 0)[0]
    )


@pytest.mark.parametrize("options", [{"reml": True}, {"family": "poisson"}], ids=str)
@pytest.mark.thorough
def test_too_many_parameters_for_scoring_reach_the_same_optimum(options):
    x, y = np.repeat(X[:12], 3, axis=0), np.round(np.exp(np.repeat(Y[:12], 3) - Y[-36:] / 5))
    scored = jc.fit(jc.Matern(), x, y, 11, x[:, 0], **options)
    form = fitting.specified(jc.Matern(), x, y, x[:, 0], **options)
    model = fitting.fit(form, Given(11), starts_from_data=True, most_for_scoring=1)
    assert model.converged
    assert_allclose(model.standard_errors["variance"], scored.standard_errors["variance"], rtol=0.5)
    assert_allclose(model.log_likelihood, scored.log_likelihood, atol=1e-3)
    assert_allclose(model.coefficients, scored.coefficients, atol=0.01)
    assert_allclose(model.standard_errors["mean"], scored.standard_errors["mean"], rtol=0.02)


def test_a_kernel_with_a_reverse_rule_alone():
    same = jax.custom_vjp(lambda a: a)
    same.defvjp(lambda a: (a, None), lambda _, slope: (slope,))
    kernel = jc.Warped(jc.Matern(), lambda scale, point: same(scale) * point, 1.0)
    x, y, fixed = (
        np.repeat(X[:12], 3, axis=0),
        np.repeat(Y[:12], 3) - Y[-36:] / 5,
        {"lengthscale": 1.0},
    )
    model, plain = jc.fit(kernel, x, y, 11, fixed=fixed), jc.fit(jc.Matern(), x, y, 11)
    assert_allclose(model.log_likelihood, plain.log_likelihood, atol=1e-3)


@pytest.mark.thorough
def test_heavy_noise_on_a_kernel_of_low_rank_keeps_its_fit():
    rng, stations = np.random.default_rng(0), oracles.points(30)
    x = np.column_stack([np.repeat(stations, 40, axis=0), np.tile(np.arange(40.0), 30)])
    field = np.sin(3 * x[:, 0]) + np.sin(x[:, 2] / 9)
    kernel = jc.OnColumns(jc.Matern(), [0, 1]) + jc.OnColumns(jc.Matern(), [2])
    assert_allclose(jc.fit(kernel, x, field + rng.normal(size=1200), k=6).noise, 1, atol=0.15)


def test_one_row():
    model = jc.fit(jc.Matern(), [2.0], [7.0])
    assert not model.converged
    assert_allclose(model.predict([2.5]).mean, 7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.full(250, 0.1)}, "y is constant"),
        ({"covariates": np.column_stack([X, X.sum(axis=1) + 1])}, "collinear: column 2"),
        ({"covariates": np.ones(250)}, "collinear: column 0"),
        ({"fixed": {"range": 1}}, "'range', but the parameters are .*lengthscale"),
        ({"fixed": {"lengthscale": -1}}, "lengthscale must be positive"),
        ({"fixed": {"noise": -1}}, "noise must not be negative"),
        ({"known_noise": np.ones(3)}, "known_noise must be one variance"),
        ({"x": np.vstack([X[:-1], X[4]]), "fixed": {"noise": 0}}, "rows 4 and 249"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(jc.Matern(), **{"x": X, "y": Y, "k": 6, **arguments})
