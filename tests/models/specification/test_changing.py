"""A range, a variance and a noise that change with place, and priors on the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxchol as jc
from jaxchol import plot

X = oracles.points(250)


def paciorek(x, lengths, sds):
    squares = (lengths[:, None] ** 2 + lengths**2) / 2
    s = np.sqrt(3 * ((x[:, None] - x) ** 2).sum(axis=2) / squares)
    return np.outer(sds * lengths, sds * lengths) / squares * (1 + s) * np.exp(-s)


def test_the_kernel_is_pacioreks():
    rng, x = np.random.default_rng(0), X[:30]
    kernel = jc.Nonstationary(jc.Matern(1.5, 0.3, 2.0), X[30:35], (), *rng.normal(size=(2, 5)))
    scales = jax.device_get(kernel.local_scales(x))
    assert_allclose(kernel(x), paciorek(x, *scales))
    assert np.ptp(np.log(scales), axis=1).min() > 0.5
    own = jc.Nonstationary(jc.Matern(1.5, 0.3), covariates=-1, log_range=[1.0], log_sd=[-2.0])
    expected = paciorek(x, 0.3 * np.exp(x[:, 0]), np.exp(-2 * x[:, 0]))
    assert_allclose(own(np.c_[x, x[:, 0]]), expected)


@pytest.mark.parametrize("is_outside", [False, True])
def test_on_the_sphere_with_time(is_outside):
    x, inner = oracles.points(40, 3) * [360, 80, 5], jc.Sphere(jc.Matern(0.5, 4000.0))
    centres, coefficients = x[:4, : 2 + is_outside], [1.0, -1.0, 0.0, 0.5]

    def kernel(**parts):
        if is_outside:
            return jc.Nonstationary(jc.SpaceTime(inner), centres, **parts)
        return jc.SpaceTime(jc.Nonstationary(inner, centres, **parts))

    assert_allclose(kernel()(x), jc.SpaceTime(inner)(x))
    changing = kernel(log_range=coefficients, log_sd=coefficients)
    assert np.linalg.eigvalsh(changing(x)).min() > 0
    assert_allclose(changing(x - [360, 0, -3]), changing(x))


def test_padding_gives_no_nan_gradient():
    def total(log_range):
        kernel = jc.Nonstationary(jc.Matern(), X[:2], log_range=log_range)
        return jc.kernel_matvec(kernel, X[:21], X[:21, 0]).sum()

    at, direction = np.array([0.1, -0.2]), np.array([1.0, 0.0])
    assert_allclose(jax.jit(jax.grad(total))(at)[0], oracles.slope(total, at, direction), 1e-6)


def test_bad_kernels_are_refused():
    for words, build in {
        "one Matern": lambda: jc.Nonstationary(jc.Matern() + jc.Matern()),
        r"log_sd must have shape \(3,\)": lambda: jc.Nonstationary(jc.Matern(), X[:3], log_sd=[1]),
        "reads the covariates": lambda: jc.Nonstationary(jc.Matern(), covariates=2)(X),
        "centres must have 1 columns": lambda: jc.Nonstationary(jc.Matern(), X[:3])(X[:, 0]),
    }.items():
        with pytest.raises(ValueError, match=words):
            build()


def test_a_fit_finds_the_change_and_keeps_it(tmp_path):
    lengths, sds = 0.1 * 5 ** X[:, 0], np.exp(2 * X[:, 1])
    y = oracles.draw(paciorek(X, lengths, sds) + 1e-3 * np.eye(250))
    plain, model = (jc.fit(k, X, y) for k in (jc.Matern(), jc.Nonstationary(jc.Matern())))
    found = model.local_scales(X)
    assert model.aic < plain.aic - 50 and 3 < model.aic / 2 + model.log_likelihood < 14
    assert np.corrcoef(np.log(found.sd / found.range), np.log(sds / lengths))[0, 1] > 0.9
    assert "penalised" in model.summary() and np.isfinite(model.standard_errors["log_sd"]).all()
    model.save(tmp_path / "model")
    loaded = jc.load(tmp_path / "model")
    assert loaded.summary() == model.summary()
    assert_allclose(loaded.predict(X[:5] + 0.01), model.predict(X[:5] + 0.01))
    assert plot.local_scales(model, X).axes[0].get_title() == "Range"
    with pytest.raises(ValueError, match="one Nonstationary"):
        plain.local_scales(X)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [0, 1])
def test_stationary_data_lose_next_to_nothing(seed):
    x = oracles.points(1500, seed=seed)
    y = oracles.draw(oracles.covariance(x, 0.01, 0.1), seed)
    models = (jc.fit(k, x[:900], y[:900]) for k in (jc.Matern(), jc.Nonstationary(jc.Matern())))
    plain, changing = (m.scores(m.predict(x[900:]), y[900:])["log_score"] for m in models)
    assert abs(changing - plain) < 0.01


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["many rows", "counts in a sum", "own basis"])
def test_other_solvers_and_forms(case):
    rng, x = np.random.default_rng(0), oracles.points(5400 if case == "many rows" else 250)
    eta, kernel, options = np.sin(9 * x[:, 1]) * np.exp(3 * x[:, 0] - 2), jc.Matern(), {"k": 4}
    y, changing = eta + 0.02 * rng.normal(size=len(x)), jc.Nonstationary(kernel)
    if case == "counts in a sum":
        y, options = rng.poisson(np.exp(3 + eta)), {"family": "poisson"}
        kernel, changing = kernel + jc.Linear(), changing + jc.Linear()
    if case == "own basis":
        changing = jc.Warped(jc.Nonstationary(kernel, covariates=2), lambda p: jnp.append(p, p[0]))
    plain, model = (jc.fit(each, x, y, **options) for each in (kernel, changing))
    low, high = np.divide(*model.local_scales([[0.1, 0.5], [0.9, 0.5]])[::-1])
    assert model.converged and model.aic < plain.aic and high > 1.5 * low


def test_a_custom_kernel_states_its_coordinates():
    def function(a, b, lengths):
        return jnp.exp(-jnp.sum(((a - b) / lengths) ** 2) / 2)

    lengths = np.array([0.02, 3.0])
    own = jc.CustomKernel(function, coordinates=lambda a, lengths: a / lengths, lengths=lengths)
    found, expected = (
        jc.select_pattern(k, X, 4, 0.1) for k in (own, jc.SquaredExponential(lengths))
    )
    assert oracles.conditioning_sets(found) == oracles.conditioning_sets(expected)


Z = 2000 + 10 * X[:, 0]
NOISES = 0.01 * np.exp(0.4 * (Z - Z.mean()))
Y = oracles.draw(oracles.covariance(X, NOISES))


@pytest.mark.parametrize("k", [None, 10])
def test_the_noise_follows_its_covariates(k, tmp_path):
    model = jc.fit(jc.Matern(), X, Y, k, noise_covariates=Z)
    (slope,), (error,) = model.noise_coefficients, model.standard_errors["noise_coefficients"]
    assert abs(slope - 0.4) < 3 * error < 0.25
    noise = model.noise * np.exp(slope * (Z - Z.mean()))
    exact = oracles.profile(model.kernel(X) + np.diag(noise), Y, np.ones((250, 1)))[0]
    assert_allclose(model.log_likelihood, exact, atol=3 if k else 1e-6)
    model.save(tmp_path / "model")
    model = jc.load(tmp_path / "model")
    link, response = model.predict(X), model.predict_response(X, noise_covariates=Z)
    normal = stats.norm(link.mean, (link.variance + noise) ** 0.5)
    assert_allclose(response.variance, normal.var())
    assert_allclose(model.interval(link, "observation", noise_covariates=Z), normal.interval(0.95))
    for scores in model.scores(link, Y, noise_covariates=Z), model.scores(response, Y):
        assert_allclose(scores["log_score"], normal.logpdf(Y).mean())
    with pytest.raises(ValueError, match="noise_covariates are missing"):
        model.predict_response(X)
    larger = model.update(X[:2] + 0.001, Y[:2], noise_covariates=Z[:2])
    assert_allclose(larger.noise_coefficients, slope)


@pytest.mark.thorough
def test_each_fold_fits_its_own_noise():
    folds = np.arange(250) % 2
    found = jc.cross_validate(jc.Matern(), X, Y, folds=folds, noise_covariates=Z)
    expected = jc.fit(jc.Matern(), X[1::2], Y[1::2], noise_covariates=Z[1::2]).predict(X[::2])
    assert_allclose(found.mean[::2], expected.mean, atol=1e-3)


def test_a_prior_is_added_to_the_objective():
    def log_prior(parameters):
        return -(jnp.log(parameters["noise"] / 0.1) ** 2) / (2 * 0.1**2)

    held = {"lengthscale": 0.3, "variance": 1.0}
    model = jc.fit(jc.Matern(), X, Y, fixed=held, log_prior=log_prior)
    noises = np.geomspace(0.01, 0.1, 60)
    values = [oracles.profile(oracles.covariance(X, n), Y, np.ones((250, 1)))[0] for n in noises]
    best = np.argmax(np.array(values) + log_prior({"noise": noises}))
    assert_allclose(model.noise, noises[best], rtol=0.03)
    assert_allclose(model.log_likelihood, values[best], atol=2)
    assert 1 < model.aic / 2 + model.log_likelihood < 1.7  # the mean, and part of the noise
    with pytest.raises(ValueError, match="log_prior reads 'range'"):
        jc.fit(jc.Matern(), X, Y, log_prior=lambda parameters: parameters["range"])
