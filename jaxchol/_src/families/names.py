"""The built-in families by name, for arguments and for saved files."""

from jaxchol._src.families.additive import Censored, Gaussian, StudentT
from jaxchol._src.families.base import Family
from jaxchol._src.families.binary import Bernoulli, Binomial
from jaxchol._src.families.positive import Gamma, NegativeBinomial, Poisson, Tweedie
from jaxchol._src.families.proportions import Beta

BUILT_IN: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "beta": Beta,
    "poisson": Poisson,
    "negative-binomial": NegativeBinomial,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "student-t": StudentT,
    "censored": Censored,
}


def family_of(family: Family | str) -> Family:
    """The argument `family`."""
    if isinstance(family, Family):
        return family
    found = BUILT_IN.get(family.lower().replace("_", "-")) if isinstance(family, str) else None
    if found is None:
        raise ValueError(
            f"family must be one of {', '.join(BUILT_IN)}, or an object such as "
            f"jaxchol.families.Poisson(), but is {family!r}."
        )
    if found in (Binomial, Censored):
        raise ValueError(
            f"The {family} family needs its {found._known}. "
            f"Pass family=jaxchol.families.{found.__name__}({found._known})."
        )
    return found()
