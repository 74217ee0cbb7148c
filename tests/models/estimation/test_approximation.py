"""The default is near the dense process, or says that it is not."""

import pickle

import fitting
import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.models.estimation.approximation import Ladder, estimate_closely

N, M = 250, 40
KERNELS = {
    "sum": jc.OnColumns(jc.Matern(2.5, 0.4), [0]) + jc.OnColumns(jc.Matern(2.5, 0.2), [1]),
    "smooth": jc.SquaredExponential(0.3),
    "product": jc.OnColumns(jc.Periodic(0.2), [0]) * jc.Matern(1.5, 2.0),
}
QUICK = "sum", 1
AS_IF_LARGE = Ladder(steps=((6, 0), (6, 48)), most_dense=0)  # in proportion to so few rows


def drawn(kernel, seed):
    """Points that are uniform, clustered or repeated; values with any noise; and targets."""
    rng = np.random.default_rng(seed)
    x = rng.random((N, 2))
    x = [x, x[np.arange(N) % 9] + 0.1 * rng.random((N, 2)), x[np.arange(N) % (N - 9)]][seed % 3]
    matrix = np.asarray(kernel(x)) + 10 ** rng.uniform(-4, 0) * np.eye(N)
    return x, 3 + oracles.draw(matrix, seed), 1.2 * rng.random((M, 2))


def errors(model, targets):
    """Of the log-likelihood, and of the predicted means in standard deviations."""
    x, ones = model.x, np.ones((len(model.x), 1))
    matrix = np.asarray(model.kernel(x)) + model.noise * np.eye(len(x))
    value, mean, spread = oracles.profile(matrix, model.y, ones)
    cross = np.asarray(model.kernel(x, targets))
    weights = np.linalg.solve(matrix, cross)
    variance = np.diag(model.kernel(targets)) - (cross * weights).sum(axis=0)
    variance += spread.item() * (1 - weights.sum(axis=0)) ** 2
    misses = model.predict(targets).mean - mean - weights.T @ (model.y - mean)
    return abs(model.log_likelihood - value), np.sqrt(np.mean(misses**2 / variance))


def most_expected(divergence):
    """A log-likelihood ratio has about this mean, and twice that for its variance."""
    return 0.01 + divergence + 4 * np.sqrt(2 * divergence)


@pytest.mark.parametrize("name", KERNELS)
def test_small_problems_are_exact(name):
    x, y, targets = drawn(KERNELS[name], len(name))
    model = jc.fit(KERNELS[name], x, y)
    assert max(errors(model, targets)) < 1e-5 and "\nExact" in model.summary()
    assert (model.k, model.shared, model.divergence) == (len(np.unique(x, axis=0)) - 1, 0, 0)


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        pytest.param(name, seed, marks=[pytest.mark.thorough] * ((name, seed) != QUICK))
        for name in KERNELS
        for seed in ((0, 1, 2, 4) if name == "sum" else (0, 1, 2))
    ],
)
def test_the_default_is_as_near_to_dense_as_it_says(name, seed):
    x, y, targets = drawn(KERNELS[name], seed)
    model = fitting.fit(fitting.specified(KERNELS[name], x, y), ladder=AS_IF_LARGE)
    (in_likelihood, in_mean), sites = errors(model, targets), len(np.unique(x, axis=0))
    assert in_likelihood < most_expected(model.divergence)
    # A mean that is e standard deviations off costs a site e^2 / 2 nats. Targets lie farther out.
    assert in_mean < max(0.25, 3 * np.sqrt(2 * model.divergence / sites))
    assert name != "sum" or model.shared == 48 or model.latent
    assert any("coarse" in note for note in model.notes) == (model.divergence > 0.01 * sites)


def test_a_given_k_is_kept_and_its_error_is_told(tmp_path):
    x, y, targets = drawn(KERNELS["sum"], 0)
    model = jc.fit(KERNELS["sum"], x, y, 6, start="kernel", latent=False)
    model = pickle.loads(pickle.dumps(model))  # before the note is made
    matrix = np.asarray(model.kernel(x)) + model.noise * np.eye(N)
    sets = oracles.conditioning_sets(jc.select_pattern(model.kernel, x, 6, model.noise))
    exact = (
        -np.log(oracles.factor(matrix, sets).diagonal()).sum() - np.linalg.slogdet(matrix)[1] / 2
    )
    assert (model.k, model.shared) == (6, 0) and 0.9 * exact < model.divergence < 1.001 * exact
    assert f"coarse: about {model.divergence:.0f} nats" in model.notes[-1]
    assert f"k = 6: about {model.divergence:.0f} from the exact" in model.summary()
    assert sum("coarse" in note for note in model.update(targets[:1], y[:1]).notes) == 1
    model.save(tmp_path / "model.npz")
    assert jc.load(tmp_path / "model.npz").notes == model.notes


@pytest.mark.thorough
def test_a_fit_that_stays_coarse_predicts_from_more_points(tmp_path):
    x, y, targets = drawn(KERNELS["sum"], 0)
    model = fitting.fit(
        fitting.specified(KERNELS["sum"], x, y), ladder=AS_IF_LARGE._replace(budget=0)
    )
    model.save(tmp_path / "model.npz")
    assert model.shared == 0 and "coarse" in model.notes[-1]
    assert_allclose(jc.load(tmp_path / "model.npz").predict(targets), model.predict(targets, k=120))


@pytest.mark.thorough
def test_an_exact_model_that_outgrows_its_limit_is_approximated(monkeypatch):
    x, y, targets = drawn(KERNELS["sum"], 0)
    model = jc.fit(KERNELS["sum"], x[:200], y[:200], start="kernel")
    assert max(errors(model.update(x[200:], y[200:]), targets)) < 1e-5
    monkeypatch.setattr(estimate_closely, "__defaults__", (AS_IF_LARGE,))
    larger = model.update(x[200:], y[200:])
    assert larger.shared == 48 and larger.kernel is model.kernel
    assert errors(larger, targets)[0] < most_expected(larger.divergence)


@pytest.mark.thorough
def test_an_exact_model_simulates_at_more_targets_than_a_matrix_holds():
    x, y, targets = drawn(KERNELS["smooth"], 2)
    model, targets = jc.fit(KERNELS["smooth"], x, y), np.vstack([targets, targets[:1]])
    exact = model.posterior(targets)
    draws = exact.sample(jax.random.key(0), 3)
    assert exact.logdet() == -np.inf and (draws[0] == draws[-1]).all()
    sparse = (
        model._process(None)._replace(most_exact=1).posterior((targets, None, None), *[None] * 3)
    )
    assert_allclose(sparse.mean, exact.mean)
    assert_allclose(sparse.covariance(), exact.covariance(), atol=1e-4 * exact.variance().max())


def test_a_kernel_that_is_no_covariance_is_refused():
    kernel = jc.CustomKernel(lambda a, b, scale: 1 - scale * ((a - b) ** 2).sum(), scale=30.0)
    with pytest.raises(ValueError, match="positive definite"):
        jc.fit(kernel, oracles.points(20), np.arange(20))
