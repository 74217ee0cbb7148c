"""Which method a model needs."""

from jaxchol._src.models.methods.dense import DenseMethod
from jaxchol._src.models.methods.gaussian import GaussianMethod
from jaxchol._src.models.methods.grouped import GroupedMethod
from jaxchol._src.models.methods.interface import Method
from jaxchol._src.models.methods.laplace import LaplaceMethod
from jaxchol._src.models.methods.shared import SharedMethod
from jaxchol._src.models.specification.specification import Specification


def method_for(model: Specification) -> type[Method]:
    if model.latent:
        return LaplaceMethod
    if model.approximation.is_dense:
        return DenseMethod
    if model.has_groups:
        return GroupedMethod
    return SharedMethod if model.approximation.shared else GaussianMethod
