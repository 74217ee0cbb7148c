"""The whole pipeline through Coregional, Derivatives and Periodic."""

import functools

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

CORRELATION = np.array([[1, 0.9, -0.6], [0.9, 1, -0.5], [-0.6, -0.5, 1]])
TRUE = jc.Coregional(jc.Matern(1.5, 0.3), 3, correlation=CORRELATION)
K = 20


def covariance(a, b, kernel):
    scales = np.append(1, kernel.ratios)
    between = (kernel.correlation * np.outer(scales, scales))[a[:, -1].astype(int)]
    inner = oracles.matern(a[:, :-1], b[:, :-1], kernel.kernel.lengthscale, kernel.kernel.variance)
    return between[:, b[:, -1].astype(int)] * inner


@functools.cache
def data():
    """Output 0 is rare, and output 1 shares some sites with output 2."""
    table = np.zeros((150, 3))
    table[15:, 0], table[:50, 1], table[120:, 2] = np.nan, np.nan, np.nan
    x = jc.long_form(oracles.points(150), table).x
    covariate = np.random.default_rng(1).normal(size=len(x))
    return (
        x,
        oracles.draw(covariance(x, x, TRUE) + 0.01 * np.eye(len(x))) + covariate * x[:, -1],
        covariate,
    )


@functools.cache
def fitted(scales=(1.0, 1.0, 1.0)):
    x, y, covariate = data()
    y = (y + 5) * np.take(scales, x[:, -1].astype(int))
    return jc.fit(jc.Coregional(jc.Matern(), 3), x, y, K, covariate)


def design_of(x, covariate):
    marks = np.eye(3)[x[:, -1].astype(int)]
    return np.hstack([marks, marks * covariate[:, None]])


@pytest.mark.thorough
def test_each_output_has_its_own_mean_coefficients_and_noise():
    (x, _, covariate), model = data(), fitted()
    matrix = covariance(x, x, model.kernel) + np.diag(model.noise[x[:, -1].astype(int)])
    value, weights, spread = oracles.profile(matrix, model.y, design_of(x, covariate))
    errors, found = model.standard_errors, np.append(model.mean, model.coefficients)
    assert (
        model.converged
        and model.coefficients.shape == (1, 3)
        and abs(model.log_likelihood - value) < 4
    )
    assert (np.abs(found - weights) < 0.5 * np.diag(spread) ** 0.5).all()
    assert_allclose(np.append(errors["mean"], errors["coefficients"]), np.diag(spread) ** 0.5, 0.15)
    assert_allclose(model.kernel.correlation, CORRELATION, atol=0.2)
    assert f"{model.kernel.correlation[1, 0]:.3f}" in model.summary()

    targets, new = jc.long_form(oracles.points(20, seed=2), 3).x, np.linspace(-1, 1, 60)
    cross, design = covariance(x, targets, model.kernel), design_of(x, covariate)
    kriging = np.linalg.solve(matrix, cross)
    rest = design_of(targets, new) - kriging.T @ design
    mean = kriging.T @ model.y + rest @ weights
    variance = np.diag(
        covariance(targets, targets, model.kernel) - cross.T @ kriging + rest @ spread @ rest.T
    )
    joint = model.posterior(targets, new)
    for found in model.predict(targets, new), (joint.mean, joint.variance()):
        assert np.abs((found[0] - mean) / variance**0.5).max() < 0.5
        assert_allclose(found[1], variance, rtol=0.15)
    added = model.predict_response(targets, new).variance - model.predict(targets, new).variance
    assert_allclose(added, np.tile(model.noise, 20), atol=1e-12)


def test_outputs_may_differ_in_scale_by_many_orders():
    scales = 2.0**-30, 1.0, 2.0**40
    model, scaled, targets = fitted(), fitted(scales), jc.long_form([[0.5, 0.5]], 3).x
    assert_allclose(scaled.noise, model.noise * np.square(scales), rtol=0.02)
    for call in jc.Model.predict, jc.Model.posterior:
        found, expected = (call(m, targets, np.ones(3)).mean for m in (scaled, model))
        assert_allclose(found, expected * scales, rtol=1e-3)


def test_saving_updating_and_leaving_out(tmp_path):
    model, target = fitted(), ([[2.0, 2.0, 0]], [0.0])
    model.save(tmp_path / "model")
    loaded = jc.load(tmp_path / "model")
    assert loaded.summary() == model.summary()
    assert_allclose(loaded.predict(*target), model.predict(*target), rtol=1e-12)
    assert loaded.update(target[0], [9.0], target[1]).predict(*target).mean > 8.5
    mean, variance = model.leave_one_out()
    assert (
        0.8
        < np.std((model.y - mean) / (variance + model.noise[model.x[:, -1].astype(int)]) ** 0.5)
        < 1.2
    )


def test_an_output_without_data_is_named():
    x, y, _ = data()
    with pytest.raises(ValueError, match="Output 3 has no data"):
        jc.fit(jc.Coregional(jc.Matern(), 4), x, y)
    with pytest.raises(ValueError, match="For output 1, y is constant"):
        jc.fit(jc.Coregional(jc.Matern(), 3), x, np.where(x[:, -1] == 1, 2, y))


def test_candidates_include_a_rare_output_also_under_jit():
    x = np.column_stack([np.append(np.linspace(0, 1, 200), 3), np.arange(201) == 200])
    kernel = jc.Coregional(jc.Matern(lengthscale=9.0), 2, correlation=np.eye(2))
    predict = jax.jit(lambda x: jc.predict(kernel, x, x[:, 1], [[0.0, 1]], 4, 0.1).mean)
    assert_allclose(predict(x), oracles.matern(x[:1, :1], x[-1:, :1], 9.0)[0] / 1.1)


@pytest.mark.parametrize(
    "kernel", [TRUE, jc.Derivatives(jc.Matern(2.5, 0.3))], ids=["outputs", "slopes"]
)
def test_selection_beats_distance_and_the_likelihood_has_gradients(kernel):
    x = jc.long_form(oracles.points(80), 3).x
    matrix = np.asarray(kernel(x)) + 1e-4 * np.eye(240)
    selected = jax.jit(lambda x: jc.select_pattern(kernel, x, K, 1e-4))(x)
    ours, theirs = (
        jc.factor(kernel, x, pattern, 1e-4).kl_divergence(matrix)
        for pattern in (selected, jc.knn_pattern(x[:, :2], K, order=selected.order))
    )
    assert ours < 0.5 * theirs
    y, sets = oracles.draw(matrix), oracles.conditioning_sets(selected)

    def moved(t):
        return jax.tree.map(lambda leaf: leaf * (1 + t), kernel)

    def dense(t):
        return oracles.terms(np.asarray(moved(t)(x)) + 1e-4 * np.eye(240), sets, y).sum()

    found = jax.jit(jax.value_and_grad(lambda t: jc.log_likelihood(moved(t), x, y, selected, 1e-4)))
    assert_allclose(found(0.0), [dense(0.0), oracles.slope(dense, 0.0, 1)], rtol=1e-5)


@pytest.mark.parametrize("missing", [[], [0], [1, 2]], ids=["both", "slopes", "values"])
@pytest.mark.thorough
def test_values_and_slopes_predict_each_other(missing, tmp_path):
    def table(x):
        a, b = 3 * x.T
        return np.c_[
            100 + np.sin(a) * np.cos(b), 3 * np.cos(a) * np.cos(b), -3 * np.sin(a) * np.sin(b)
        ]

    sites, new = oracles.points(80), 0.2 + 0.6 * oracles.points(20, seed=1)
    given = table(sites)
    given[:, missing] = np.nan
    rows, targets = jc.long_form(sites, given), jc.long_form(new, table(new))
    jc.fit(jc.Derivatives(jc.Matern(2.5)), rows.x, rows.y, K).save(tmp_path / "model")
    model = jc.load(tmp_path / "model")
    mean, variance = map(targets.wide, model.predict(targets.x))
    errors = mean - table(new)
    if missing == [0]:  # slopes say nothing of the level
        errors, variance = errors[:, 1:], variance[:, 1:]
    assert np.abs(errors).max() < 0.05 and (np.abs(errors) < 3 * variance**0.5).all()
    assert np.ndim(model.mean) == 0 and np.isnan(model.standard_errors["noise"][missing]).all()


@pytest.mark.thorough
def test_trend_plus_season_forecasts_the_season(tmp_path):
    months = np.arange(264.0)
    truth = months / 50 + np.sin(months * np.pi / 6) ** 3
    y = truth + 0.05 * np.random.default_rng(0).normal(size=264)
    kernel = jc.Matern(2.5) + jc.OnColumns(jc.Periodic(12.0), 0)
    jc.fit(kernel, months[:240], y[:240], K).save(tmp_path / "model")
    model = jc.load(tmp_path / "model")
    assert_allclose(model.kernel.right.kernel.period, 12, rtol=1e-3)
    assert_allclose(model.predict(months[240:]).mean, truth[240:], atol=0.12)
