import distributions
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxchol import families
from jaxchol._src.families.predictive import quantiles

LEVELS = np.array([0.005, 0.1, 0.52, 0.975])
AWKWARD = {
    "overdispersed": (
        families.NegativeBinomial(0.05),
        lambda eta: stats.nbinom(0.05, 0.05 / (0.05 + np.exp(eta))),
    ),
    "skewed": (families.Gamma(0.05), lambda eta: stats.gamma(0.05, scale=np.exp(eta) / 0.05)),
    "U-shaped": (families.Beta(0.3), lambda eta: distributions.beta(eta, 0.3)),
    "precise": (families.Beta(1e4), lambda eta: distributions.beta(eta, 1e4)),
    "cauchy": (families.StudentT(1.0, 0.01), lambda eta: stats.t(1, eta, 0.01)),
    "many trials": (
        families.Binomial(5000, "probit"),
        lambda eta: stats.binom(5000, special.ndtr(eta)),
    ),
    "lumpy": (families.Tweedie(1.02, 2.0), lambda eta: distributions.Tweedie(eta, 1.02, 2.0)),
    "near gamma": (families.Tweedie(1.95, 8.0), lambda eta: distributions.Tweedie(eta, 1.95, 8.0)),
}
CASES = distributions.ALL | AWKWARD


def of(family, mean, variance, levels=LEVELS):
    known = getattr(family, family._known) if family._known else 0.0
    return quantiles(family, np.asarray(known), np.array(mean), np.array(variance), levels)


@pytest.mark.parametrize("name", CASES)
def test_quantiles_against_simulation(name):
    (family, distribution), count = CASES[name], 200_000
    mean, sd = np.array([0.3, -2, 4, 1, -1]), np.array([0.6, 0.1, 1, 0, 5])
    rng, z = np.random.default_rng(0), special.ndtri((np.arange(count) + 0.5) / count)
    error = 4.5 * np.sqrt(LEVELS * (1 - LEVELS) / count)
    for bounds, centre, spread in zip(of(family, mean, sd**2).T, mean, sd, strict=True):
        given_eta = distribution(centre + spread * z)
        draws = getattr(given_eta, "normal", given_eta).rvs(random_state=rng)
        assert ((draws[:, None] <= bounds).mean(axis=0) > LEVELS - error).all()
        assert ((draws[:, None] < bounds).mean(axis=0) < LEVELS + error).all()
        if draws.dtype.kind == "i":
            assert_array_equal(bounds, bounds.round())


@pytest.mark.parametrize("name", ["logit", "binomial", "poisson", "negative", "gamma", "student"])
def test_without_latent_variance_they_are_the_familys_own(name):
    (family, distribution), eta = CASES[name], np.array([-30, -3, 0.4, 2, 9, 20])
    exact, bounds, levels = distribution(eta), of(family, eta, 0 * eta), LEVELS[:, None]
    if hasattr(exact, "pmf"):
        assert ((exact.cdf(bounds - 1) < levels) & (levels <= exact.cdf(bounds))).all()
    else:
        assert_allclose(bounds, exact.ppf(levels), rtol=1e-6)


@pytest.mark.parametrize("precision", [0.3, 8.0, 1e4])
def test_quantiles_of_proportions_against_quadrature(precision):
    mean, sd, z = np.array([0.3, -2, -3, -1]), np.array([0, 0.1, 1, 2]), np.linspace(-8, 8, 8001)
    bounds = of(families.Beta(precision), mean, sd**2)
    given_eta = distributions.beta(mean + sd * z[:, None, None], precision)
    reached = np.tensordot(special.softmax(-(z**2) / 2), given_eta.cdf(bounds), 1)
    errors = np.abs(reached - LEVELS[:, None])
    assert errors[(bounds > 0) & (bounds < 1 - 1e-12)].max() < 1e-4


def test_huge_counts_and_a_very_wide_field_are_lognormal():
    mean, sd = np.array([25.0, 60, 150, 45, 200]), np.array([0.5, 3, 40, 1e-5, 0])
    expected = mean + sd * special.ndtri(LEVELS)[:, None]
    for family in families.Poisson(), families.Tweedie(1.4, 0.7), families.NegativeBinomial(1e7):
        assert_allclose(np.log(of(family, mean, sd**2)), expected, atol=2e-3)
    assert of(families.Poisson(), [0.0], [1e6], [0.1, 0.9]).ravel().tolist() == [0, np.inf]


def test_many_rows_agree_with_few():
    rng = np.random.default_rng(0)
    mean, variance = rng.normal(size=9000), rng.lognormal(-1, 2, 9000)
    for family in families.Gamma(0.7), families.StudentT(), families.Poisson():
        few = of(family, mean[-9:], variance[-9:], [0.9])
        assert_allclose(of(family, mean, variance, [0.9])[:, -9:], few, rtol=1e-4)


def test_each_row_has_its_own_trials():
    trials = np.array([0, 1, 9, 10**9])
    bounds = of(families.Binomial(trials), np.full(4, 0.2), np.zeros(4))
    assert_array_equal(bounds, stats.binom(trials, special.expit(0.2)).ppf(LEVELS[:, None]))


def test_another_density_does_not_get_its_parents_quantiles():
    class Doubled(families.Poisson):
        def log_density(self, y, eta):
            return super().log_density(y, eta + np.log(2))

    with pytest.raises(ValueError, match="Doubled has a log_density of its own"):
        of(Doubled(), [0.0], [1.0])
    with pytest.raises(ValueError, match="between 0 and 1"):
        of(families.Poisson(), [0.0], [1.0], [95])


def test_no_rows_and_rows_that_are_not_finite():
    for family in families.Poisson(), families.Beta(4.0), families.Gamma(2.0):
        assert of(family, [], []).shape == (4, 0)
        assert np.isnan(of(family, [np.nan, 0], [1, np.inf])).all()
    assert not np.signbit(of(families.Poisson(), [-9.0], [0.1])).any()
