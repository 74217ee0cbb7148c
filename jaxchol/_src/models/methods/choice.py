"""Which method a model needs."""

from jaxchol._src.models.methods.gaussian import GaussianMethod
from jaxchol._src.models.methods.interface import Method
from jaxchol._src.models.methods.laplace import LaplaceMethod
from jaxchol._src.models.specification.specification import Specification


def method_for(model: Specification) -> type[Method]:
    return LaplaceMethod if model.latent else GaussianMethod
