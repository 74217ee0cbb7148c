"""New observations: their intervals and scores, and offsets that lack their logarithm."""

import functools
import pickle

import distributions
import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import stats

import jaxchol as jc

K, X = 11, oracles.points(200)
HOURS = np.random.default_rng(0).uniform(1, 6, 200)
COUNTS = distributions.draw("poisson", np.sin(5 * X[:, 0]) + np.log(HOURS))


@functools.cache
def counted():
    return jc.fit(jc.Matern(), X, COUNTS, K, family="poisson", offset=np.log(HOURS))


def test_the_interval_of_a_count_is_its_quantiles():
    link, response = counted().predict(X[:20]), counted().predict_response(X[:20], offset=1.5)
    normal = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    rates = np.exp(1.5 + link.mean + link.variance**0.5 * normal)
    below = np.array([stats.poisson.cdf(count, rates).mean(axis=0) for count in range(40)])
    expected = (below < 0.05).sum(axis=0), (below < 0.95).sum(axis=0)
    assert_equal(response.interval(0.9), expected)
    assert_equal(pickle.loads(pickle.dumps(response)).interval(0.9), expected)
    assert_equal(counted().interval(response, "observation", 0.9), expected)
    assert_equal(counted().interval(response, "field"), link.interval())
    with pytest.raises(ValueError, match="rebuilt"):
        jax.tree.map(np.negative, response).interval()
    with pytest.raises(ValueError, match="level must"):
        response.interval(95)


def test_a_response_scores_as_its_link():
    model, offset = counted(), np.log(HOURS)
    response = model.predict_response(X, offset=offset)
    expected = model.scores(model.predict(X), COUNTS, offset)
    assert model.scores(response, COUNTS) == expected == model.scores(response, COUNTS, offset)
    assert_allclose(expected["mae"], np.abs(COUNTS - response.mean).mean())
    with pytest.raises(ValueError, match="offset differs"):
        model.scores(response, COUNTS, 0.0)


def test_the_noise_of_a_gaussian_response_counts_once():
    model = jc.fit(jc.Matern(), X, np.log1p(COUNTS), K, known_noise=0.01, latent=False)
    response = model.predict_response(X, known_noise=0.2)
    normal = stats.norm(response.mean, response.variance**0.5)
    assert_allclose(model.interval(response, "observation"), normal.interval(0.95))
    assert_allclose(response._replace().interval(), normal.interval(0.95))
    assert_allclose(model.scores(response, model.y)["log_score"], normal.logpdf(model.y).mean())
    with pytest.raises(ValueError, match="known_noise differs"):
        model.interval(response, "observation", known_noise=4.0)
    with pytest.raises(ValueError, match="already has the noise"):
        jc.scores(response, model.y, model.noise)


def test_an_effort_without_its_logarithm_is_named():
    assert counted().notes == ()
    for hours in HOURS, 60 * HOURS:
        with pytest.raises(ValueError, match="pass its logarithm"):
            jc.fit(jc.Matern(), X, COUNTS, K, family="poisson", offset=hours)
    with pytest.raises(ValueError, match="pass its logarithm"):
        counted().predict_response(X[:2], offset=60 * HOURS[:2])
