"""Fits by expectation propagation. Most share one size and k, and so their compilations."""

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
from jaxchol._src.models.estimation.without_field import fit_glm

FIXTURES = Path(__file__).parents[1] / "fixtures"
K = 11
SITES, TARGETS = oracles.points(K + 1), oracles.points(5, seed=1)
X = np.repeat(SITES, 3, axis=0)  # so nothing is dropped
COVARIATE, OFFSET = np.random.default_rng(0).normal(size=(2, len(X)))
WITH_SHARED = pytest.mark.parametrize("shared", [0, pytest.param(4, marks=pytest.mark.thorough)])
NEW = np.arange(5.0)
COUNTS = distributions.draw("poisson", 1 + np.sin(5 * X[:, 0]) + COVARIATE / 2 + OFFSET)


@functools.cache
def counted(shared):
    options = {"family": "poisson", "offset": OFFSET, "shared": shared}
    return jc.fit(jc.Matern(), X, COUNTS, K, COVARIATE, **options)


DESIGN, DENSITY = np.c_[np.ones(len(X)), COVARIATE], distributions.log_density("poisson", COUNTS)


def dense(logs, integrated=False):
    matrix = oracles.covariance(X, 0, *np.exp(logs))
    return oracles.propagation(matrix, DENSITY, OFFSET, DESIGN, integrated)


def logs_of(model):
    return np.log([model.kernel.lengthscale, model.kernel.variance])


def dense_posterior(model, targets, covariates, rows=slice(None)):
    """Universal kriging of the pseudo-observations."""
    (_, values, noise), kernel = dense(logs_of(model), True), model.kernel
    observed = (np.asarray(kernel(X)) + np.diag(noise))[rows][:, rows]
    blocks = observed, np.asarray(kernel(X, targets))[rows], np.asarray(kernel(targets))
    new = np.c_[np.ones(len(targets)), covariates]
    return oracles.universal_kriging(*blocks, DESIGN[rows], new, (values - OFFSET)[rows])


@WITH_SHARED
def test_the_estimates_are_the_dense_optimum(shared):
    model, options = counted(shared), {"eps": 1e-4, "gtol": 1e-3}
    best = minimize(lambda logs: -dense(logs)[0], logs_of(model), options=options)
    assert model.converged and model.latent and model.notes == () and model.noise == 0
    assert_allclose(model.log_likelihood, -best.fun, atol=1e-4)
    assert_allclose(logs_of(model), best.x, atol=0.01)
    _, values, noise = dense(logs_of(model))
    observed = np.asarray(model.kernel(X)) + np.diag(noise)
    _, coefficients, spread = oracles.profile(observed, values - OFFSET, DESIGN)
    errors = model.standard_errors
    assert_allclose([model.mean, *model.coefficients], coefficients, atol=1e-4)
    assert_allclose([errors["mean"], *errors["coefficients"]], np.diag(spread) ** 0.5, rtol=1e-3)
    assert_allclose(model.aic, 2 * (4 + best.fun), atol=1e-3)
    assert "Poisson family, with an offset, by expectation propagation" in model.summary()


@WITH_SHARED
def test_predictions_and_joint_draws(shared):
    model = counted(shared)
    expected = dense_posterior(model, TARGETS, NEW)
    joint = model.posterior(TARGETS, NEW)
    mean, covariance, variance = joint.mean, joint.covariance(), joint.variance()
    assert_allclose(mean, expected[0], atol=2e-4)  # as close as the rounds are taken
    assert_allclose(covariance, expected[1], atol=2e-4)
    assert_allclose(model.predict(TARGETS, NEW), [mean, np.diag(covariance)], rtol=1e-5)
    assert_allclose(variance, np.diag(covariance), rtol=1e-5)
    assert_allclose(joint.variance(exact=True), variance, rtol=1e-5)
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
def test_leave_one_out_gives_the_cavity(shared):
    model, others = counted(shared), np.arange(len(X)) != 7
    mean, covariance = dense_posterior(model, X[7:8], COVARIATE[7:8], others)
    assert_allclose(np.array(model.leave_one_out())[:, 7], [mean[0], covariance[0, 0]], atol=2e-4)


def test_the_posterior_is_a_pytree():
    joint = counted(0).posterior(TARGETS, NEW)
    found = jax.jit(lambda joint: (joint.variance(), joint.sample(jax.random.key(0))))(joint)
    assert type(joint) is jc.Posterior
    assert_allclose(found, [joint.variance(), joint.sample(jax.random.key(0))], rtol=1e-9)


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


def test_a_saved_model_predicts_without_another_round(tmp_path, monkeypatch):
    counted(0).save(tmp_path / "model")
    monkeypatch.setattr("jaxchol._src.models.estimation.propagated.propagate", None)
    loaded = jc.load(tmp_path / "model")
    assert loaded.summary() == counted(0).summary()
    expected = counted(0).predict_response(TARGETS, NEW, NEW)
    assert_allclose(loaded.predict_response(TARGETS, NEW, NEW), expected, rtol=1e-6)


def test_a_file_of_format_2_opens_whole_and_predicts_as_dense_propagation():
    model = jc.load(FIXTURES / "model-format-2.npz")
    recorded, data = model.metadata, model._data
    assert model.family.link == "probit" and model.family.trials.tolist() == recorded["trials"]
    found = model.predict_response(recorded["x_new"], [0, 1], offset=[0, 1], trials=10)
    assert_allclose(found, recorded["response"], rtol=0.05)  # which centred on the mode

    def density(eta):
        return stats.binom.logpmf(model.y, model.family.trials, special.ndtr(eta))

    matrix = np.asarray(model.kernel(np.vstack([model.x, recorded["x_new"]])))
    design = np.c_[np.ones(26), np.append(data.covariates, [0, 1])]
    _, values, noise = oracles.propagation(matrix[:24, :24], density, data.offset, design[:24])
    blocks = matrix[:24, :24] + np.diag(noise), matrix[:24, 24:], matrix[24:, 24:]
    expected = oracles.universal_kriging(*blocks, design[:24], design[24:], values - data.offset)
    found = model.predict(recorded["x_new"], [0, 1])
    assert_allclose(found, [expected[0], np.diag(expected[1])], atol=2e-4)


def test_a_file_of_format_5_keeps_its_meaning():
    model = jc.load(FIXTURES / "model-format-5.npz")
    recorded = model.metadata
    found = model.predict(recorded["x_new"], groups=recorded["groups"])
    assert_allclose(found, recorded["prediction"], rtol=1e-6)
    assert model.reml and model.latent and model.family.concentration == recorded["concentration"]


class Scaled(jc.families.Bernoulli):
    unit: str | None = "tonnes"
    gear: tuple = ("trawl",)


@pytest.mark.thorough
def test_a_template_lends_no_settings(tmp_path):
    path, present = tmp_path / "model", COUNTS > 2
    jc.fit(jc.Matern(), X, present, K, family=Scaled("probit", None)).save(path)
    family = jc.load(path, family=Scaled()).family
    assert (family.link, family.unit) == ("probit", None)
    with pytest.raises(ValueError, match="trawl"):
        jc.load(path, family=Scaled(gear=("net",)))


@pytest.mark.thorough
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
        def density(eta):
            return stats.gamma.logpdf(y, size, scale=np.exp(eta) / size)

        return oracles.propagation(matrix, density, model.mean)[0]

    assert_allclose(model.log_likelihood, value(size), atol=1e-4)
    assert value(size) > max(value(0.97 * size), value(1.03 * size)) and "size" in model.summary()
    with pytest.raises(ValueError, match=r"moments\(self, eta\)"):
        model.predict_response(TARGETS)
    model.save(tmp_path / "model")
    assert jc.load(tmp_path / "model", family=Gamma(9.0)).family.size == size
    with pytest.raises(ValueError, match="code is not in the file"):
        jc.load(tmp_path / "model")


@pytest.mark.parametrize("is_first", [False, True], ids=["a level", "the reference"])
def test_a_class_of_zeros_is_named_and_gets_an_honest_interval(is_first, tmp_path):
    is_barren = np.arange(len(X)) >= 30
    years = pd.Series(pd.Categorical(2020 + (is_barren != is_first)), name="year")
    jc.fit(jc.Matern(), X, COUNTS * ~is_barren, K, years, family="poisson").save(tmp_path / "model")
    model = jc.load(tmp_path / "model")
    assert "year[2021]: the covariates separate 6 rows perfectly" in model.notes[-1]
    response, (low, high) = model.predict_response(X, years), model.predict(X, years).interval()
    # Six zeros cannot rule out a rate of 0.1, and all but rule out one of 2.
    assert 0.1 < np.exp(high[is_barren]).mean() < 2 and (high - low)[is_barren].min() > 2
    assert_allclose(response.mean[~is_barren].mean(), COUNTS[~is_barren].mean(), rtol=0.05)
    assert 0.5 < model.standard_errors["coefficients"][0] < 2.5


def test_separation_is_found_in_any_units_and_only_where_it_is():
    is_barren = np.arange(len(X)) >= 30
    covariates = np.column_stack([1e9 * COVARIATE, is_barren])
    model = jc.fit(jc.Matern(), X, COUNTS * ~is_barren, K, covariates, family="poisson")
    assert "no finite estimate for covariate 1:" in model.notes[-1]
    assert model.predict_response(X, covariates).mean[is_barren].mean() < 0.5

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
    assert model.predict_response(X, COVARIATE).mean.sum() < 3


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "family", "level"), [("logit", "bernoulli", 3.0), ("poisson", "poisson", -3.0)]
)
def test_rare_events_are_predicted_at_their_rate(name, family, level):
    # With a flat prior on the mean, the exact posterior expects as many events as were seen.
    for seed in range(3):
        x = oracles.points(250, seed=seed)
        y = distributions.draw(name, level + oracles.draw(oracles.covariance(x, 1e-9), seed), seed)
        mean = jc.fit(jc.Matern(), x, y, K, family=family).predict_response(x).mean
        rare = (1 - mean, 1 - y) if level > 0 else (mean, y)
        assert_allclose(rare[0].sum(), rare[1].sum(), rtol=0.05)


@pytest.mark.thorough
def test_a_level_for_each_row_is_not_mistaken_for_a_short_range():
    rng, x = np.random.default_rng(1), oracles.points(250)
    y = rng.poisson(np.exp(1.5 * np.sin(6 * x[:, 0]) + 1.2 * rng.normal(size=250)))
    model = jc.fit(jc.Matern(), x, y, family="poisson", groups=np.arange(250))
    assert model.kernel.lengthscale > 0.1 and 0.9 < model.group_variances[0] < 2.1


@pytest.mark.thorough
def test_outcomes_that_the_field_separates():
    x = oracles.points(250)
    model = jc.fit(jc.Matern(), x, x[:, 0] > 0.5, family="bernoulli")
    chance = model.predict_response([[0.2, 0.5], [0.8, 0.5]]).mean
    assert model.converged and "variance is at a boundary" in model.notes[-1]
    assert chance[0] < 0.01 and chance[1] > 0.99 and model.kernel.variance < 501


def test_a_limit_that_is_a_step_within_the_fields_spread():
    fixed = {"noise": 1e-8, "lengthscale": 1e-3, "variance": 1.0, "mean": -0.01}
    y = np.maximum(SITES[:, 0] - 0.8, 0)
    model = jc.fit(jc.Matern(), SITES, y, family=jc.families.Censored(0), fixed=fixed)
    exact = np.where(y > 0, stats.norm.logpdf(y + 0.01), stats.norm.logcdf(0.01)).sum()
    assert_allclose(model.log_likelihood, exact, atol=1e-5)


@pytest.mark.thorough
def test_codes_for_missing_values_do_not_move_a_robust_fit():
    x = oracles.points(250)
    field = oracles.draw(oracles.covariance(x, 1e-9))
    y = np.where(np.arange(250) < 3, 99999, field + 0.1 * np.random.default_rng(1).normal(size=250))
    robust, clean = jc.fit(jc.Matern(), x, y, family="student-t"), jc.fit(jc.Matern(), x[3:], y[3:])
    errors = [np.std(model.predict(x).mean - field) for model in (robust, clean)]
    assert errors[0] < 1.3 * errors[1]
    assert_allclose(robust.kernel.variance, clean.kernel.variance, rtol=0.5)


@pytest.mark.thorough
def test_tiny_shares_keep_their_field():
    x = oracles.points(250)
    eta = 0.7 * oracles.draw(oracles.covariance(x, 1e-9)) - 7
    y = distributions.beta(eta, 20_000).rvs(random_state=0)
    assert np.std(jc.fit(jc.Matern(), x, y, family="beta").predict(x).mean - eta) < 0.3 * eta.std()


def test_rounds_that_do_not_settle_are_reported(monkeypatch):
    monkeypatch.setattr("jaxchol._src.conditioning.propagation.MOST_ROUNDS", 1)
    model = jc.fit(jc.Matern(), X, COUNTS, K, COVARIATE, family="poisson", offset=OFFSET)
    assert not model.converged and "propagation did not converge" in model.notes[0]


def test_counts_over_many_orders_of_magnitude():
    y = np.round(1e7 * np.exp(9 * np.sin(5 * X[:, 0])))
    model = jc.fit(jc.Matern(), X, y, K, COVARIATE, family="poisson")
    assert_allclose(model.predict(X, COVARIATE).mean, np.log(y), atol=0.01)


def test_what_cannot_apply_says_so():
    for message, options in {
        "known_noise does not apply": {"known_noise": 0.1},
        r"parameters are \['lengthscale', 'variance', 'mean'\]": {"fixed": {"noise": 1.0}},
        "offset must be": {"offset": [1.0, 2.0]},
    }.items():
        with pytest.raises(ValueError, match=message):
            jc.fit(jc.Matern(), X, COUNTS, K, family="poisson", **options)
    with pytest.raises(ValueError, match="take replicates"):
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
def test_heavy_noise_takes_the_latent_solver():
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
    assert jc.fit(jc.Matern(), x, np.c_[y, -y], k=20, reml=True).latent


@pytest.mark.thorough
def test_heavy_noise_avoids_the_latent_solver_where_the_field_is_not_screened():
    kernel = jc.OnColumns(jc.Matern(2.5, 0.4), [0]) + jc.OnColumns(jc.Matern(2.5, 0.2), [1])
    x, fixed = oracles.points(2000), {"noise": 1.0, "left.variance": 1.0, "right.variance": 1.0}
    fixed |= {"left.lengthscale": 0.4, "right.lengthscale": 0.2}
    y = oracles.draw(np.asarray(kernel(x)) + np.eye(2000))
    assert not jc.fit(kernel, x, y, 20, fixed=fixed).latent
    with pytest.raises(ValueError, match="try latent=False"):  # its solves do not converge
        jc.fit(kernel, x, y, 20, fixed=fixed, latent=True)


@pytest.mark.thorough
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
@pytest.mark.parametrize("name", ["beta", "negative", "gamma", "tweedie", "student", "censored"])
def test_every_family_is_recovered_with_honest_intervals(name):
    (family, _), inside, errors = distributions.ALL[name], [], []
    for seed in range(6):
        x = oracles.points(600, seed=seed)
        field = 0.5 + oracles.draw(oracles.covariance(x, 1e-9, lengthscale=0.2), seed)
        y = distributions.draw(name, field, seed + 100)
        model = jc.fit(jc.Matern(), x[:500], y[:500], family=family)
        assert model.converged
        lower, upper = model.interval(model.predict(x[500:]), "field", 0.9)
        inside.append((lower < field[500:]) & (field[500:] < upper))
        for key in model.standard_errors.keys() & vars(family).keys():
            error = getattr(model.family, key) - getattr(family, key)
            errors.append(abs(error) / model.standard_errors[key])
    assert 0.85 < np.mean(inside) < 0.94 and np.median(errors) < 1.5
