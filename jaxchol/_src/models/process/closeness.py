"""How far an approximation is from the exact process, and how far it may be."""

from jaxchol._src.inference.divergence import divergence_if_selected
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.field import geometry
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.process.sites import Sites
from jaxchol._src.models.specification.specification import Approximation, Specification

DIVERGENCE_PER_SITE = 0.01  # nats: a mean that is a seventh of a standard deviation off
SPATIAL_K = 40
_MOST_SPATIAL_DIMENSIONS, _EMULATOR_K = 4, 100
_NEGLIGIBLE = 2.0  # nats, which is what a parameter costs twice over in AIC
_SMALL = 5000  # sites


def usual_k(model: Specification) -> int:
    """The conditioning points for a target. The more dimensions, the less the near ones screen."""
    point = model.data.x[:1]
    dimensions = geometry(checked(model.kernel, point), point).shape[1]
    return SPATIAL_K if dimensions <= _MOST_SPATIAL_DIMENSIONS else _EMULATOR_K


def tolerated_divergence(sites: int) -> float:
    """In nats. Small data can afford to be all but exact; large data are judged by the row."""
    return max(_NEGLIGIBLE, min(_NEGLIGIBLE * (sites / _SMALL) ** 2, DIVERGENCE_PER_SITE * sites))


def divergence_under(estimates: Estimates, approximation: Approximation) -> float:
    """In nats, at the estimated parameters and for their normal observations."""
    model, (k, shared, _, solver) = estimates.model.under(approximation), approximation
    if solver == "dense":
        return 0.0
    field = Sites(model, None).observed(model, estimates.normal().noise)
    return divergence_if_selected(field, k, shared, solver == "latent")
