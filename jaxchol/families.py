"""Distributions of an observation given the latent field, for `fit` and the pure functions."""

from jaxchol._src.families.additive import Censored as Censored
from jaxchol._src.families.additive import Gaussian as Gaussian
from jaxchol._src.families.additive import StudentT as StudentT
from jaxchol._src.families.base import Family as Family
from jaxchol._src.families.binary import Bernoulli as Bernoulli
from jaxchol._src.families.binary import Binomial as Binomial
from jaxchol._src.families.positive import Gamma as Gamma
from jaxchol._src.families.positive import NegativeBinomial as NegativeBinomial
from jaxchol._src.families.positive import Poisson as Poisson
from jaxchol._src.families.positive import Tweedie as Tweedie
from jaxchol._src.families.proportions import Beta as Beta

__all__ = [name for name in dir() if not name.startswith("_")]

for _name in __all__:
    globals()[_name].__module__ = __name__
