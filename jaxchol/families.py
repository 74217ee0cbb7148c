"""Distributions of an observation given the latent field, for `fit` and `laplace`."""

from jaxchol._src.families.additive import Censored, Gaussian, StudentT
from jaxchol._src.families.base import Family
from jaxchol._src.families.binary import Bernoulli, Binomial
from jaxchol._src.families.positive import Gamma, NegativeBinomial, Poisson, Tweedie
from jaxchol._src.families.proportions import Beta

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Censored",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Tweedie",
]

for _name in __all__:
    globals()[_name].__module__ = __name__
