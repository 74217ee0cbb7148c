"""Each family beside SciPy's version of it, as a frozen distribution for given eta."""

import numpy as np
from scipy import special, stats

from jaxchol import families


class Tweedie:
    """A Poisson number of gamma amounts, summed term by term."""

    def __init__(self, eta, power=1.4, dispersion=0.7):
        self.rate = np.exp((2 - power) * eta) / (dispersion * (2 - power))
        self.shape = (2 - power) / (power - 1)
        self.scale = dispersion * (power - 1) * np.exp((power - 1) * eta)

    def logpdf(self, y, most=100):
        events = np.arange(1, most).reshape(-1, *[1] * max(np.ndim(self.rate), 1))
        amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), events * self.shape, scale=self.scale)
        terms = stats.poisson.logpmf(events, self.rate) + amounts
        return np.where(y > 0, special.logsumexp(terms, axis=0), -self.rate)

    def rvs(self, random_state):
        return random_state.gamma(random_state.poisson(self.rate) * self.shape, self.scale)

    def stats(self):
        mean = self.rate * self.shape * self.scale
        return mean, mean * (1 + self.shape) * self.scale


class Censored:
    def __init__(self, eta):
        self.normal, self.stats = stats.norm(eta, 0.5), stats.norm(eta, 0.5).stats

    def logpdf(self, y):
        return np.where(y <= 0.2, self.normal.logcdf(0.2), self.normal.logpdf(y))

    def rvs(self, random_state):
        return np.maximum(self.normal.rvs(random_state=random_state), 0.2)


def beta(eta, precision=8.0):
    return stats.beta(precision * special.expit(eta), precision * special.expit(-eta))


def beta_information(eta, precision=8.0):
    """The variance of the slope in eta, which is linear in the logit of y."""
    a, b = beta(eta, precision).args
    return (a * b / precision) ** 2 * (special.polygamma(1, a) + special.polygamma(1, b))


ALL = {
    "logit": (families.Bernoulli(), lambda eta: stats.bernoulli(special.expit(eta))),
    "probit": (families.Bernoulli("probit"), lambda eta: stats.bernoulli(special.ndtr(eta))),
    "binomial": (families.Binomial(7), lambda eta: stats.binom(7, special.expit(eta))),
    "beta": (families.Beta(8.0), beta),
    "poisson": (families.Poisson(), lambda eta: stats.poisson(np.exp(eta))),
    "negative": (families.NegativeBinomial(3), lambda eta: stats.nbinom(3, 3 / (3 + np.exp(eta)))),
    "gamma": (families.Gamma(3.0), lambda eta: stats.gamma(3, scale=np.exp(eta) / 3)),
    "tweedie": (families.Tweedie(1.4, 0.7), Tweedie),
    "student": (families.StudentT(5.0, 0.6), lambda eta: stats.t(5, eta, 0.6)),
    "censored": (families.Censored(0.2, 0.25), Censored),
    "gaussian": (families.Gaussian(0.2, 0.05), lambda eta: stats.norm(eta, 0.5)),
}
PARAMETERS = {"precision", "concentration", "power", "dispersion", "df", "scale", "noise"}


def draw(name, eta, seed=0):
    return ALL[name][1](eta).rvs(random_state=np.random.default_rng(seed)).astype(float)


def log_density(name, y):
    def at(eta):
        distribution = ALL[name][1](eta)
        return (distribution.logpdf if hasattr(distribution, "logpdf") else distribution.logpmf)(y)

    return at
