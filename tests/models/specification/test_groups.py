"""Random intercepts, against dense algebra."""

import distributions
import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy
from fitting import specified
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.models.estimation.estimate import estimate, likelihood_of, piloted
from jaxchol._src.models.estimation.likelihood import Options
from jaxchol._src.models.specification.specification import Approximation

N, M = 48, 12
EXACT = {"dense": {}, "sparse": {"k": N - 1}, "shared": {"k": N - 1, "shared": 8}}


def survey(n=N, sites=None, sizes=(9, 4), seed=0):
    """Points, covariates, labels and eta for n rows and M targets, of which 4 have new levels."""
    rng = np.random.default_rng(seed)
    x = rng.random((n + M, 2))
    x[:n] = x[np.arange(n) % (sites or n)]
    labels = np.column_stack([rng.permutation(n + M) % size for size in sizes])
    labels[-4:, 0] = [-1, -1, -2, -3]
    effects = sum(rng.normal(size=size + 3)[g] for size, g in zip(sizes, labels.T, strict=True))
    covariate = rng.normal(size=n + M)
    eta = 1 + 0.3 * covariate + np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.6 * effects
    return x, covariate, labels, eta, rng


def prior(model, x, labels):
    pairs = zip(model.group_variances, labels.T, strict=True)
    return np.asarray(model.kernel(x)) + sum(v * (g[:, None] == g) for v, g in pairs)


def check_predictions(model, data, y, noise, tolerance, **options):
    """For Gaussian values y with this noise, or another family's pseudo-observations."""
    (x, covariate, labels, *_), n = data, len(y)
    matrix, design = prior(model, x, labels), np.column_stack([np.ones(len(x)), covariate])
    observed, new = matrix[:n, :n] + np.diag(noise * np.ones(n)), (x[n:], covariate[n:], labels[n:])
    mean, covariance = oracles.universal_kriging(
        observed, matrix[:n, n:], matrix[n:, n:], design[:n], design[n:], y
    )
    prediction, joint = model.predict(*new, **options), model.posterior(*new, **options)
    assert_allclose(prediction.mean, mean, atol=tolerance)
    assert_allclose(prediction.variance, np.diag(covariance), atol=tolerance)
    assert_allclose(joint.mean, mean, atol=tolerance)
    assert_allclose(joint.covariance(), covariance, atol=tolerance)
    for g, variance, effects in zip(labels.T, model.group_variances, model.group_effects):  # noqa: B905
        q = len(effects.levels)
        cross = variance * (g[:n, None] == np.array([effects.levels]))
        mean, covariance = oracles.universal_kriging(
            observed, cross, variance * np.eye(q), design[:n], np.zeros((q, 2)), y
        )
        assert_allclose(effects.mean, mean, atol=tolerance)
        assert_allclose(effects.variance, np.diag(covariance), atol=tolerance)


@pytest.fixture(scope="module")
def fitted():
    data = x, covariate, labels, eta, rng = survey()
    y = eta[:N] + 0.3 * rng.normal(size=N)
    return jc.fit(jc.Matern(), x[:N], y, covariates=covariate[:N], groups=labels[:N]), data, y


def test_an_exact_fit_predicts_as_dense_algebra(fitted):
    model, data, y = fitted
    check_predictions(model, data, y, model.noise, 1e-8)


def test_without_labels_each_target_keeps_the_prior(fitted):
    model, (x, covariate, *_), _ = fitted
    new = -np.arange(1, 2 * M + 1).reshape(M, 2)
    unlabelled = model.posterior(x[N:], covariate[N:])
    assert_allclose(model.predict(x[N:], covariate[N:]), model.predict(x[N:], covariate[N:], new))
    assert_allclose(
        unlabelled.covariance(), model.posterior(x[N:], covariate[N:], new).covariance()
    )
    draws = unlabelled.sample(jax.random.key(0), 20_000)
    assert_allclose(np.cov(draws), unlabelled.covariance(), atol=0.05)


def test_a_saved_model_keeps_its_groups(fitted, tmp_path):
    model, (x, covariate, labels, *_), _ = fitted
    model.save(tmp_path / "model.npz")
    loaded, new = jc.load(tmp_path / "model.npz"), (x[N:], covariate[N:], labels[N:])
    assert_allclose(loaded.predict(*new), model.predict(*new), rtol=1e-12)
    assert loaded.summary() == model.summary()
    assert "Random intercepts for 9 levels of factor 0 and 4 levels of factor 1" in model.summary()


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "sites", "reml"), [("dense", 28, True), ("sparse", 28, True), ("shared", None, False)]
)
def test_gaussian_fits_reach_the_dense_optimum(name, sites, reml):
    options = EXACT[name]
    data = x, covariate, labels, eta, rng = survey(sites=sites)
    known = 0.05 * rng.random(N)
    y, design = eta[:N] + 0.3 * rng.normal(size=N), np.column_stack([np.ones(N), covariate[:N]])
    rows = {"covariates": covariate[:N], "groups": labels[:N], "known_noise": known}
    model = jc.fit(jc.Matern(), x[:N], y, reml=reml, latent=False, **rows, **options)

    def matrix_at(logs):
        length, variance, *groups, noise = np.exp(logs)
        pairs = zip(groups, labels[:N].T, strict=True)
        field = oracles.covariance(x[:N], 0.0, length, variance) + np.diag(noise + known)
        return field + sum(v * (g[:, None] == g) for v, g in pairs)

    def loss(logs):
        return -oracles.profile(matrix_at(logs), y, design, reml)[0]

    kernel = model.kernel
    point = np.log([kernel.lengthscale, kernel.variance, *model.group_variances, model.noise])
    assert_allclose(model.log_likelihood, -loss(point), atol=1e-6)
    assert loss(point) < scipy.optimize.minimize(loss, point).fun + 0.01
    errors = np.diag(np.linalg.inv(oracles.information(matrix_at, point))) ** 0.5
    assert_allclose(model.standard_errors["group_variances"], (errors * np.exp(point))[2:4], 0.25)
    check_predictions(
        model, data, y, model.noise + known, 1e-6, **({"k": 2 * N} if options else {})
    )

    observed, left_out = matrix_at(point), model.leave_one_out()
    for i in (0, 21, 47):
        rest, own = np.arange(N) != i, observed[i, i] - model.noise - known[i]
        parts = observed[np.ix_(rest, rest)], observed[rest, i : i + 1], own
        mean, variance = oracles.universal_kriging(*parts, design[rest], design[i : i + 1], y[rest])
        assert_allclose([left_out.mean[i], left_out.variance[i]], [mean[0], variance[0, 0]], 1e-6)


@pytest.mark.thorough
def test_counts_match_dense_expectation_propagation():
    data = x, covariate, labels, eta, rng = survey(sites=28)
    y, design = rng.poisson(np.exp(eta[:N])), np.column_stack([np.ones(N), covariate[:N]])
    rows = {"covariates": covariate[:N], "groups": labels[:N], "family": "poisson"}
    model = jc.fit(jc.Matern(), x[:N], y, N, **rows)
    problem = prior(model, x[:N], labels[:N]), distributions.log_density("poisson", y), 0.0, design
    assert_allclose(model.log_likelihood, oracles.propagation(*problem, False)[0], atol=1e-3)
    check_predictions(model, data, *oracles.propagation(*problem)[1:], 1e-3, k=2 * N)


@pytest.mark.thorough
def test_a_latent_gaussian_fit_is_the_exact_one():
    data = x, covariate, labels, eta, rng = survey(sites=36)
    y = eta[:N] + 0.5 * rng.normal(size=N)
    rows = {"covariates": covariate[:N], "groups": labels[:N]}
    exact = jc.fit(jc.Matern(), x[:N], y, **rows)
    model = jc.fit(jc.Matern(), x[:N], y, N, latent=True, **rows)
    assert_allclose(model.log_likelihood, exact.log_likelihood, atol=0.01)
    errors = (m.standard_errors["group_variances"] for m in (model, exact))
    assert_allclose(*errors, rtol=0.1)
    check_predictions(model, data, y, model.noise, 5e-3, k=2 * N)
    assert_allclose(model.leave_one_out(), exact.leave_one_out(), atol=0.02)


@pytest.mark.thorough
def test_many_levels_stay_close_to_dense_algebra():
    n = 2000
    x, _, labels, eta, rng = survey(n, sizes=(600, 7))
    y, ones = eta[:n] + 0.3 * rng.normal(size=n), np.ones((n + M, 1))
    model, matrix = (
        (fit := jc.fit(jc.Matern(), x[:n], y, 20, groups=labels[:n], shared=64)),
        prior(fit, x, labels),
    )
    observed = matrix[:n, :n] + model.noise * np.eye(n)
    assert_allclose(model.log_likelihood, oracles.profile(observed, y, ones[:n])[0], atol=3)
    mean, covariance = oracles.universal_kriging(
        observed, matrix[:n, n:], matrix[n:, n:], ones[:n], ones[n:], y
    )
    prediction, sd = model.predict(x[n:], groups=labels[n:]), np.diag(covariance) ** 0.5
    assert np.sqrt(np.mean(((prediction.mean - mean) / sd) ** 2)) < 0.25
    assert_allclose(prediction.variance**0.5, sd, rtol=0.1)


@pytest.mark.thorough
def test_a_pilot_fit_to_some_levels_leads_to_the_same_optimum(fitted):
    model = fitted[0]
    form, options = piloted(model._estimates.model, Options({}, None, starts_from_data=True), 2)
    assert len(options.start.model.data.x) == N // 2
    assert_allclose(estimate(form, options)[0].log_likelihood, model.log_likelihood, atol=1e-3)


@pytest.mark.thorough
def test_update_adds_rows_and_levels(fitted):
    model, data, y = fitted
    (x, covariate, labels, eta, _), new = data, np.s_[N + 6 :]
    updated = model.update(x[new], eta[new], covariate[new], groups=labels[new])
    assert updated.group_effects[0].levels == (*range(9), -3, -2, -1)
    order = np.r_[:N, N + 6 : N + M, N : N + 6]
    data = [a[order] for a in data[:3]]
    check_predictions(updated, data, np.append(y, eta[new]), model.noise, 1e-8)
    with pytest.raises(ValueError, match="groups is missing"):
        model.update(x[new], eta[new], covariate[new])


@pytest.mark.thorough
@pytest.mark.parametrize("k", [None, 20])
def test_the_predictor_traces_its_groups(fitted, k):
    model, (x, covariate, labels, *_), _ = fitted
    predictor, new = model.predictor(k), (x[N:], covariate[N:], labels[N:])
    assert_allclose(jax.jit(lambda p, *a: p(*a))(predictor, *new), predictor(*new), rtol=1e-9)

    def variance(at):
        return predictor(at, *new[1:]).variance.sum()

    slope = oracles.slope(variance, x[N:], np.ones((M, 2)), 1e-6)
    assert_allclose(jax.grad(variance)(x[N:]).sum(), slope, rtol=1e-4)


def test_labels_of_any_kind():
    table = pd.DataFrame({"vessel": ["b", "a", "b"], "day": pd.to_datetime(["2020-01-02"] * 3)})
    grouping = Grouping.of(table)
    assert grouping == Grouping(("vessel", "day"), (("a", "b"), ("2020-01-02",)))
    assert grouping.encode(table[["day", "vessel"]], 3).tolist() == [[1, 2], [0, 2], [1, 2]]
    assert Grouping.of(table["vessel"]).titles == ("vessel",)
    assert Grouping.of([2.0, 1.0]).encode([1, 5, 2, 5, 6], 5).T.tolist() == [[0, -1, 1, -1, -2]]


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (np.arange(5), {}, r"groups.*\b5\b"),
        (np.r_[np.nan, np.arange(N - 1) % 3], {}, "groups has a missing label.*row 0"),
        (np.zeros(N), {}, "only one level"),
        (np.arange(N) % 3, {"fixed": {"group_variances": [0.0]}}, "group_variances"),
    ],
)
def test_bad_groups_are_refused(groups, options, message):
    x, _, _, eta, _ = survey()
    for family in ("gaussian", "student_t"):
        with pytest.raises(ValueError, match=message):
            jc.fit(jc.Matern(), x[:N], eta[:N], groups=groups, family=family, **options)


def test_other_labels_than_the_fits_are_refused(fitted):
    model, (x, covariate, labels, *_), _ = fitted
    with pytest.raises(ValueError, match="the limit is 5,000"):
        Grouping.of(np.arange(5001))
    with pytest.raises(ValueError, match="groups has 1 columns, but the model was fitted with 2"):
        model.predict(x[N:], covariate[N:], labels[N:, 0])
    as_text = model.predict(x[N:], covariate[N:], labels[N:].astype(str))
    assert_allclose(as_text, model.predict(x[N:], covariate[N:], labels[N:]))


@pytest.mark.thorough
def test_group_variances_agree_with_gpboost():
    gpboost = pytest.importorskip("gpboost")
    x, _, labels, eta, rng = survey(n := 250, sizes=(30, 8))
    y = eta[:n] + 0.3 * rng.normal(size=n)
    peer = gpboost.GPModel(group_data=labels[:n], gp_coords=x[:n], cov_function="matern")
    peer.fit(y, X=np.ones((n, 1)))
    model = jc.fit(jc.Matern(), x[:n], y, groups=labels[:n])
    assert_allclose(model.group_variances, peer.get_cov_pars(format_pandas=False)[1:3], rtol=0.02)
    assert_allclose(model.log_likelihood, -peer.get_current_neg_log_likelihood(), atol=0.01)


@pytest.mark.parametrize(("inputs", "has_pilot"), [(2, False), (30, True)])
def test_few_levels_get_a_pilot_fit_only_off_the_fast_path(inputs, has_pilot, monkeypatch):
    rng, sizes = np.random.default_rng(0), []
    x, y, labels = rng.random((16_008, inputs)), rng.normal(size=16_008), np.arange(16_008) % 5
    model = specified(jc.Matern(1.5, np.ones(inputs)), x, y, groups=labels)

    def record(model, options, thinning):
        sizes.append(len(model.data.x) // thinning)
        return model, options

    monkeypatch.setattr("jaxchol._src.models.estimation.estimate.piloted", record)
    likelihood_of(model.under(Approximation(20)), Options({}, None))
    assert sizes == ([2001] if has_pilot else [])
