"""Fits of latent fields. Most share one size and k, and so their compilations."""

import functools
from pathlib import Path

import distributions
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.optimize import minimize

import jaxchol as jc
from jaxchol._src.inference.passes.glm import fit_glm

K = 11
SITES, TARGETS = oracles.points(K + 1), oracles.points(5, seed=1)
X = np.repeat(SITES, 3, axis=0)  # so nothing is dropped
COVARIATE, OFFSET = np.random.default_rng(0).normal(size=(2, len(X)))
WITH_SHARED = pytest.mark.parametrize("shared", [0, 4])
NEW = np.arange(5.0)
COUNTS = distributions.draw("poisson", 1 + np.sin(5 * X[:, 0]) + COVARIATE / 2 + OFFSET)


@functools.cache
def counted(shared):
    options = {"family": "poisson", "offset": OFFSET, "shared": shared}
    return jc.fit(jc.Matern(), X, COUNTS, K, COVARIATE, **options)


def dense(at, rows=slice(None)):
    lengthscale, variance = np.exp(at[:2])
    matrix = oracles.covariance(X[rows], 0, lengthscale, variance)
    mean = (at[2] + at[3] * COVARIATE + OFFSET)[rows]
    return oracles.laplace(matrix, distributions.log_density("poisson", COUNTS[rows]), mean)


def corrected(at):
    matrix, mean = oracles.covariance(X, 0, *np.exp(at[:2])), at[2] + at[3] * COVARIATE + OFFSET
    density = distributions.log_density("poisson", COUNTS)
    return dense(at)[0] + oracles.site_corrections(matrix, density, mean, X[:, 0])


def estimates(model):
    kernel = model.kernel
    return np.array(
        [*np.log([kernel.lengthscale, kernel.variance]), model.mean, *model.coefficients]
    )


def dense_posterior(model, targets, covariates, rows=slice(None)):
    """Universal kriging of the Gaussian approximation's own observations."""
    at, kernel = estimates(model), model.kernel
    mode = dense(at)[1]
    pseudo = (mode - OFFSET + COUNTS * np.exp(-mode) - 1)[rows]
    matrix = np.asarray(kernel(X))[rows][:, rows] + np.diag(np.exp(-mode)[rows])
    design, cross = np.c_[np.ones(len(X)), COVARIATE][rows], np.asarray(kernel(X, targets))[rows]
    weights, new = np.linalg.solve(matrix, cross), np.c_[np.ones(len(targets)), covariates]
    spread, rest = oracles.profile(matrix, pseudo, design)[2], new - weights.T @ design
    mean = new @ at[2:] + weights.T @ (pseudo - design @ at[2:])
    return mean, kernel(targets) - cross.T @ weights + rest @ spread @ rest.T, spread


@WITH_SHARED
def test_the_estimates_are_the_dense_optimum(shared):
    model = counted(shared)
    best = minimize(
        lambda at: -corrected(at), estimates(model), options={"eps": 1e-5, "gtol": 1e-3}
    )
    assert model.converged and model.latent and model.notes == () and model.noise == 0
    assert_allclose(model.log_likelihood, -best.fun, atol=1e-4)
    assert_allclose(estimates(model), best.x, atol=0.01)
    spread = dense_posterior(model, TARGETS, NEW)[2]
    errors = model.standard_errors
    assert_allclose([errors["mean"], *errors["coefficients"]], np.diag(spread) ** 0.5, rtol=1e-5)
    assert_allclose(model.aic, 2 * (4 + best.fun), atol=1e-3)
    assert "Poisson family, with an offset" in model.summary()


@pytest.mark.thorough
def test_a_fit_that_starts_on_some_of_the_rows_ends_at_the_same_optimum(monkeypatch):
    expected = estimates(counted(0))
    monkeypatch.setattr("jaxchol._src.models.methods.laplace.LaplaceMethod.most_without_pilot", 30)
    monkeypatch.setattr("jaxchol._src.models.methods.interface._THINNING", 2)
    assert_allclose(estimates(counted.__wrapped__(0)), expected, atol=0.01)


@WITH_SHARED
def test_predictions_and_joint_draws(shared):
    model = counted(shared)
    mean, covariance, _ = dense_posterior(model, TARGETS, NEW)
    variance, joint = np.diag(covariance), model.posterior(TARGETS, NEW)
    assert_allclose(model.predict(TARGETS, NEW), [mean, variance], rtol=1e-5)
    assert_allclose([joint.mean, joint.variance()], [mean, variance], rtol=1e-5)
    assert_allclose(joint.variance(exact=True), variance, rtol=1e-5)
    assert_allclose(joint.covariance(), covariance, atol=1e-6)
    assert_allclose(joint.logdet(), np.linalg.slogdet(covariance)[1], rtol=1e-5)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), joint.sample(jax.random.key(0), 4000) - mean[:, None]
    )
    assert_allclose(white @ white.T / 4000, np.eye(5), atol=0.08)

    rate = stats.lognorm(variance**0.5, scale=np.exp(mean + NEW))
    found = model.predict_response(TARGETS, NEW, offset=NEW)
    assert_allclose(found, [rate.mean(), rate.mean() + rate.var()], rtol=1e-4)
    y = np.round(rate.mean())
    scores = model.scores(model.predict(TARGETS, NEW), y, NEW)
    assert_allclose(scores["mae"], np.abs(y - rate.mean()).mean(), atol=0.01)


def test_the_predictor_has_gradients():
    def total(targets):
        return jnp.sum(jnp.stack(counted(0).predictor()(targets, NEW)))

    slope = jnp.sum(jax.jit(jax.grad(total))(TARGETS) * TARGETS)
    assert_allclose(slope, oracles.slope(total, TARGETS, TARGETS), rtol=1e-5)


@WITH_SHARED
def test_leave_one_out_takes_a_row_from_the_gaussian_approximation(shared):
    model, others = counted(shared), np.arange(len(X)) != 7
    mean, covariance, _ = dense_posterior(model, X[7:8], COVARIATE[7:8], others)
    left_out = model.leave_one_out()
    assert_allclose(left_out.variance[7], covariance[0, 0], rtol=1e-5)
    # The oracle keeps the coefficients, which the row moves a little.
    assert_allclose(left_out.mean[7], mean[0], atol=0.3 * covariance[0, 0] ** 0.5)


def test_update_estimates_the_mean_again():
    held = {"lengthscale": counted(0).kernel.lengthscale, "variance": counted(0).kernel.variance}
    first, rest = np.arange(len(X)) % 3 > 0, np.arange(len(X)) % 3 == 0
    options = {"family": "poisson", "offset": OFFSET[first], "fixed": held}
    model = jc.fit(jc.Matern(), X[first], COUNTS[first], K, COVARIATE[first], **options)
    new = X[rest], COUNTS[rest], COVARIATE[rest]
    larger = model.update(*new, offset=OFFSET[rest])
    assert_allclose(larger.log_likelihood, counted(0).log_likelihood, atol=1e-4)
    assert_allclose(larger.predict(TARGETS, NEW), counted(0).predict(TARGETS, NEW), atol=2e-3)
    with pytest.raises(ValueError, match="offset is missing"):
        model.update(*new)
    with pytest.raises(ValueError, match=r"whole number.*row 0"):
        model.update(new[0], new[1] + 0.5, new[2], offset=0)


def test_saving(tmp_path):
    counted(0).save(tmp_path / "model")
    loaded = jc.load(tmp_path / "model")
    assert loaded.summary() == counted(0).summary()
    expected = counted(0).predict_response(TARGETS, NEW, NEW)
    assert_allclose(loaded.predict_response(TARGETS, NEW, NEW), expected, rtol=1e-6)


def test_a_file_of_format_2_keeps_its_meaning():
    model = jc.load(Path(__file__).parents[2] / "fixtures" / "model-format-2.npz")
    recorded = model.metadata
    assert model.family.link == "probit" and model.family.trials.tolist() == recorded["trials"]
    found = model.predict_response(recorded["x_new"], [0, 1], offset=[0, 1], trials=10)
    assert_allclose(found, recorded["response"], rtol=1e-5)


class Scaled(jc.families.Bernoulli):
    unit: str | None = "tonnes"
    gear: tuple = ("trawl",)


def test_a_template_lends_no_settings(tmp_path):
    path, present = tmp_path / "model", COUNTS > 2
    jc.fit(jc.Matern(), X, present, K, family=Scaled("probit", None)).save(path)
    family = jc.load(path, family=Scaled()).family
    assert (family.link, family.unit) == ("probit", None)
    with pytest.raises(ValueError, match="trawl"):
        jc.load(path, family=Scaled(gear=("net",)))


def test_a_family_of_ones_own(tmp_path):
    class Gamma(jc.families.Family):
        size: float

        def log_density(self, y, eta):
            return jax.scipy.stats.gamma.logpdf(y, self.size, scale=jnp.exp(eta) / self.size)

    y = distributions.draw("gamma", 2 * np.sin(5 * X[:, 0]))
    model = jc.fit(jc.Matern(), X, y, K, family=Gamma(1))
    matrix = np.asarray(model.kernel(X))
    size = model.family.size

    def value(size):
        density = lambda eta: stats.gamma.logpdf(y, size, scale=np.exp(eta) / size)  # noqa: E731
        correction = oracles.site_corrections(matrix, density, model.mean, X[:, 0])
        return oracles.laplace(matrix, density, model.mean)[0] + correction

    assert_allclose(model.log_likelihood, value(size), rtol=1e-6)
    assert value(size) > max(value(0.97 * size), value(1.03 * size)) and "size" in model.summary()
    with pytest.raises(ValueError, match=r"moments\(self, eta\)"):
        model.predict_response(TARGETS)
    model.save(tmp_path / "model")
    assert jc.load(tmp_path / "model", family=Gamma(9.0)).family.size == size
    with pytest.raises(ValueError, match="code is not in the file"):
        jc.load(tmp_path / "model")


@pytest.mark.parametrize("is_first", [False, True], ids=["a level", "the reference"])
def test_a_class_of_zeros_is_named_and_predicted_near_zero(is_first, tmp_path):
    is_barren = np.arange(len(X)) >= 30
    years = pd.Series(pd.Categorical(2020 + (is_barren != is_first)), name="year")
    jc.fit(jc.Matern(), X, COUNTS * ~is_barren, K, years, family="poisson").save(tmp_path / "model")
    model = jc.load(tmp_path / "model")
    assert "year[2021]: the covariates separate 6 rows perfectly" in model.notes[-1]
    assert "the first being row 30" in model.notes[-1]
    response = model.predict_response(X, years)
    assert response.mean[is_barren].max() < 1e-4 and not response.interval()[1][is_barren].any()
    assert_allclose(response.mean[~is_barren].mean(), COUNTS[~is_barren].mean(), rtol=0.2)
    assert model.standard_errors["coefficients"][0] > 100


def test_separation_is_found_in_any_units_and_only_where_it_is():
    is_barren = np.arange(len(X)) >= 30
    covariates = np.column_stack([1e9 * COVARIATE, is_barren])
    model = jc.fit(jc.Matern(), X, COUNTS * ~is_barren, K, covariates, family="poisson")
    assert "no finite estimate for covariate 1:" in model.notes[-1]
    assert model.predict_response(X, covariates).mean[is_barren].max() < 1e-4

    class Wide(jc.families.Family):
        def log_density(self, y, eta):
            return -(((y - eta) / 1e4) ** 2) / 2

    y, columns = 1e4 * COVARIATE, np.ones((len(X), 1))
    assert fit_glm(Wide(), y, np.zeros(()), 0 * y, columns).unbounded.size == 0


def test_a_constant_y_loads(tmp_path):
    jc.fit(jc.Matern(), X, np.ones(len(X)), K, offset=OFFSET, latent=True).save(tmp_path / "model")
    assert np.isfinite(jc.load(tmp_path / "model").predict(TARGETS)).all()


def test_no_counts_get_a_note():
    model = jc.fit(jc.Matern(), X, 0 * COUNTS, K, COVARIATE, family="poisson")
    assert "all at one end" in model.notes[-1]
    assert model.predict_response(X, COVARIATE).mean.max() < 1e-4


@pytest.mark.parametrize(
    ("name", "family", "level"), [("logit", "bernoulli", 3.5), ("poisson", "poisson", -3.5)]
)
def test_rare_events_are_predicted_at_their_rate(name, family, level):
    for seed in range(3):
        x = oracles.points(250, seed=seed)
        y = distributions.draw(name, level + oracles.draw(oracles.covariance(x, 1e-9), seed), seed)
        mean = (
            jc.fit(jc.Matern(), x, y, K, family=family)
            .predict_response(oracles.points(99, seed=9))
            .mean
        )
        rare = (1 - mean, 1 - y) if level > 0 else (mean, y)
        assert 0.5 < rare[0].mean() / rare[1].mean() < 2


def test_a_failing_approximation_gets_a_note():
    # Where the limit is a step within the field's spread, the mode sees none of the mass beyond it.
    fixed = {"noise": 1e-8, "lengthscale": 1e-3, "variance": 1.0, "mean": -0.01}
    y = np.maximum(SITES[:, 0] - 0.8, 0)
    model = jc.fit(jc.Matern(), SITES, y, K, family=jc.families.Censored(0), fixed=fixed)
    error = float(model.notes[-1].partition("off by about")[2].split()[0])
    assert_allclose(error, np.mean(y == 0) * np.log(2), atol=0.02)


def test_counts_over_many_orders_of_magnitude():
    y = np.round(1e7 * np.exp(9 * np.sin(5 * X[:, 0])))
    model = jc.fit(jc.Matern(), X, y, K, COVARIATE, family="poisson")
    assert_allclose(model.predict(X, COVARIATE).mean, np.log(y), atol=0.01)


def test_what_cannot_apply_says_so():
    for message, options in {
        "no reml": {"reml": True},
        "known_noise does not apply": {"known_noise": 0.1},
        "Only Gaussian": {"latent": False},
        r"parameters are \['lengthscale', 'variance', 'mean'\]": {"fixed": {"noise": 1.0}},
        "offset must be": {"offset": [1.0, 2.0]},
    }.items():
        with pytest.raises(ValueError, match=message):
            jc.fit(jc.Matern(), X, COUNTS, K, family="poisson", **options)
    with pytest.raises(ValueError, match="no replicates"):
        jc.fit(jc.Matern(), X, np.c_[COUNTS, COUNTS], K, family="poisson")
    with pytest.raises(ValueError, match="trials does not apply"):
        counted(0).predict_response(TARGETS, NEW, 0, trials=3)
    with pytest.raises(ValueError, match="not normal"):
        counted(0).interval(counted(0).predict(TARGETS, NEW), "observation")


def test_a_gaussian_offset_is_taken_from_y():
    y = np.sin(5 * X[:, 0]) + COVARIATE / 5
    plain, shifted = (jc.fit(jc.Matern(), X, y + o, K, offset=o) for o in (0.0, OFFSET))
    mean, variance = plain.predict(TARGETS)
    found = shifted.predict_response(TARGETS, offset=NEW)
    assert_allclose(found, [mean + NEW, variance + plain.noise], rtol=1e-6)
    assert_allclose(shifted.leave_one_out(), plain.leave_one_out(), rtol=1e-5)


@pytest.mark.thorough
def test_heavy_noise_takes_the_latent_route():
    x, targets = np.split(oracles.points(1600), [1500])
    y = oracles.draw(oracles.covariance(x, 2.0, lengthscale=0.7))
    model = jc.fit(jc.Matern(), x, y, k=20)
    matrix, cross = model.kernel(x) + model.noise * np.eye(len(x)), model.kernel(x, targets)
    value, mean, spread = oracles.profile(matrix, y, np.ones((len(x), 1)))
    weights = np.linalg.solve(matrix, cross)
    variance = (
        model.kernel.variance - (weights * cross).sum(0) + spread[0] * (1 - weights.sum(0)) ** 2
    )
    found = model.predict(targets)
    assert model.latent and "latent=True" in model.summary()
    assert_allclose(model.log_likelihood, value, atol=1)
    assert np.abs((found.mean - mean - weights.T @ (y - mean)) / variance**0.5).max() < 0.1
    assert_allclose(found.variance, variance, rtol=0.1)
    assert not jc.fit(jc.Matern(), x, y, k=20, latent=False).latent


def test_intervals_cover_the_field_and_scores_suit_presence():
    inside = []
    for seed in range(8):
        x = oracles.points(300, seed=seed)
        field = oracles.draw(oracles.covariance(x, 1e-9, variance=2.0), seed)
        y = distributions.draw("logit", field, seed)
        model = jc.fit(jc.Matern(), x[:250], y[:250], K, family="bernoulli")
        prediction = model.predict(x[250:])
        lower, upper = model.interval(prediction, "field", 0.9)
        inside.append((lower < field[250:]) & (field[250:] < upper))
    assert 0.82 < np.mean(inside) < 0.96

    chance, y = model.predict_response(x[250:]).mean, y[250:]
    pairs = stats.mannwhitneyu(chance[y == 1], chance[y == 0]).statistic
    expected = {
        "log_score": np.mean(special.xlogy(y, chance) + special.xlogy(1 - y, 1 - chance)),
        "brier": np.mean((y - chance) ** 2),
        "auc": pairs / (y.sum() * (1 - y).sum()),
    }
    assert model.scores(prediction, y) == pytest.approx(expected)


@pytest.mark.thorough
def test_proportions_are_scored_and_saved(tmp_path):
    y = distributions.draw("beta", 2 * np.sin(5 * X[:, 0]))
    fitted = jc.fit(jc.Matern(), X, y, K, family="beta")
    fitted.save(tmp_path / "model")
    model = jc.load(tmp_path / "model")
    assert model.family.precision == fitted.family.precision and "precision" in model.summary()
    (mean, variance), z = fitted.predict(X), np.linspace(-8, 8, 801)[:, None]
    given_eta = distributions.beta(mean + variance**0.5 * z, model.family.precision)
    weights, response = special.softmax(-(z[:, 0] ** 2) / 2), model.predict_response(X)
    assert_allclose(response.mean, weights @ given_eta.mean(), rtol=1e-5)
    assert_allclose(weights @ given_eta.cdf(response.interval(0.8)[1]), 0.9, rtol=1e-4)
    log_score = np.log(weights @ given_eta.pdf(y)).mean()
    assert_allclose(model.scores(response, y)["log_score"], log_score, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", distributions.ALL)
def test_every_family_is_recovered_with_honest_intervals(name):
    (family, _), inside, errors = distributions.ALL[name], [], []
    for seed in range(6):
        x = oracles.points(1200, seed=seed)
        field = 0.5 + oracles.draw(oracles.covariance(x, 1e-9, lengthscale=0.2), seed)
        y = distributions.draw(name, field, seed + 100)
        model = jc.fit(jc.Matern(), x[:1000], y[:1000], family=family, latent=True)
        assert model.converged
        lower, upper = model.interval(model.predict(x[1000:]), "field", 0.9)
        inside.append((lower < field[1000:]) & (field[1000:] < upper))
        for key in model.standard_errors.keys() & vars(family).keys():
            error = getattr(model.family, key) - getattr(family, key)
            errors.append(abs(error) / model.standard_errors[key])
    assert 0.85 < np.mean(inside) < 0.94 and np.median(errors or [0]) < 1.5
