import distributions
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxchol as jc
from jaxchol import families
from jaxchol._src.families import predictive
from jaxchol._src.families.base import known_of

Z = np.linspace(-7, 7, 1401)
WEIGHTS = special.softmax(-(Z**2) / 2)


@pytest.mark.parametrize("name", distributions.ALL)
def test_a_new_observation_against_scipy(name):
    (family, distribution), mean, sd = distributions.ALL[name], np.array([0.3, -1]), 0.6
    y = distributions.draw(name, np.array([1.0, -1.0]))
    known, variance = known_of(family, y), np.full(2, sd**2)
    found = predictive.moments(family, known, mean, variance)
    scores = predictive.log_densities(family, known, mean, variance, y)
    for i, eta in enumerate(mean[:, None] + sd * Z[None]):
        means, variances = distribution(eta).stats()
        expected = WEIGHTS @ means, np.cov(means, aweights=WEIGHTS, ddof=0), WEIGHTS @ variances
        assert_allclose(np.array(found)[:, i], expected, rtol=1e-6)
        density = np.exp(distributions.log_density(name, y[i])(eta))
        assert_allclose(scores[i], np.log(WEIGHTS @ density), rtol=1e-6)


def test_log_scores_of_narrow_and_distant_peaks():
    def score(family, y):
        return predictive.log_densities(family, np.zeros(()), np.zeros(2), np.ones(2), np.array(y))

    y = [3.0, 80.0]
    assert_allclose(score(families.Gaussian(1e-8), y), stats.norm.logpdf(y), rtol=1e-7)
    counts = [1e6, 1e9]
    assert_allclose(score(families.Poisson(), counts), stats.lognorm.logpdf(counts, 1), rtol=1e-5)
    y = np.array([5.0, 40.0])
    cauchy = np.log(special.voigt_profile(y, 1, 1e-4))
    assert_allclose(score(families.StudentT(1.0, 1e-4), y), cauchy, rtol=1e-6)


@pytest.mark.parametrize("power", [1.02, 1.5, 1.98])
def test_tweedie_series_over_many_scales(power):
    y, eta = np.array([0, 1e-6, 0.3, 5, 40, 900]), np.log([1, 0.1, 1, 4, 50, 800])
    found = jax.jit(jax.vmap(families.Tweedie(power, 0.1).log_density))(y, eta)
    assert_allclose(found, distributions.Tweedie(eta, power, 0.1).logpdf(y, 20_000), rtol=1e-8)


def test_beta_far_out_on_the_link_scale():
    family, y = families.Beta(8.0), np.array([1e-300, 0.4, 1 - 1e-12, 0.4])
    eta = np.array([-9.0, -600, 30, 600])
    found = jax.vmap(family.log_density)(y, eta)
    assert_allclose(found, distributions.beta(eta).logpdf(y), rtol=1e-12)
    # There it is a logarithm of an exponential variable, but for the sign.
    assert_allclose(jax.vmap(jax.grad(family.log_density, 1))(y, 1e3 * eta), -np.sign(eta))
    assert_allclose(jax.vmap(family.curvature)(y, 1e3 * eta), 1)


@pytest.mark.parametrize(
    ("family", "bad", "message"),
    [
        ("bernoulli", 2, "0 or 1 for Bernoulli, but row 2 is 2"),
        ("poisson", 0.5, "whole number.*row 2"),
        ("negative_binomial", -1, "whole number.*row 2"),
        ("gamma", 0, "positive.*row 2.*Tweedie"),
        ("beta", 40, "between 0 and 1.*row 2.*percentages"),
        ("beta", 0.5, "exactly 0 or 1.*row 0.*Binomial.*rounded.*Bernoulli"),
        ("tweedie", -1, "negative.*row 2"),
        (families.Binomial([3, 3, 1]), 2, "to trials.*row 2"),
        (families.Binomial([3, 3]), 1, r"trials must .* shape \(3,\)"),
        (families.Gaussian(0.0), 1, "some noise"),
        ("binomial", 1, r"Binomial\(trials\)"),
        ("poison", 1, "one of .*poisson"),
        (families.Poisson, 1, r"Poisson\(\)"),
    ],
)
def test_values_outside_the_range(family, bad, message):
    x = np.arange(3.0)
    with pytest.raises(ValueError, match=message):
        jc.laplace(
            jc.Matern(), x, [1, 1, bad], jc.custom_pattern([0, 1, 2], [[1], [2], []]), family
        )


def test_bad_parameters():
    for build in families.Bernoulli, families.Gamma, families.Tweedie, families.Gaussian:
        with pytest.raises(ValueError, match="must"):
            build(-1.0)
    with pytest.raises(ValueError, match="between 1 and 2"):
        families.Tweedie(2.0)


@pytest.mark.parametrize("name", ["poisson", "gamma"])
def test_the_evidence_of_values_far_from_a_wide_normal(name):
    y, mean, variance = np.meshgrid([1.0, 40, 1e4, 1e7], [-8.0, 0, 25], [0.5, 4, 100])
    y, mean, variance = (a.ravel() for a in (y, mean, variance))
    eta = np.log(y)[None] + np.sinh(np.linspace(-12, 12, 40_001))[:, None] / 2000
    terms = distributions.log_density(name, y)(eta) + stats.norm.logpdf(eta, mean, variance**0.5)
    expected = special.logsumexp(terms, axis=0, b=np.gradient(eta, axis=0))
    found = predictive.log_densities(distributions.ALL[name][0], np.zeros(()), mean, variance, y)
    assert_allclose(found, expected, atol=2e-4)
