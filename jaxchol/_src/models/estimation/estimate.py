"""From a specification to estimates."""

import dataclasses

from jax.sharding import Mesh

from jaxchol._src.models.estimation.search import maximise
from jaxchol._src.models.methods.choice import method_for
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.interface import Fit, Options
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.specification.specification import Specification


def estimate(model: Specification, options: Options) -> Fit:
    method = method_for(model)(model, options)
    if (rows := method.pilot_rows()) is not None:
        pilot = estimate(dataclasses.replace(model, data=model.data.at(rows)), options).estimates
        model = dataclasses.replace(pilot.model, data=model.data)
        return estimate(model, options._replace(start=pilot))
    optimum = maximise(method)
    errors = method.space.standard_errors(optimum.point, optimum.evaluation.information)
    return method.conclude(optimum, errors)


def estimate_weights(earlier: Estimates, data: Observations, mesh: Mesh | None) -> Fit:
    """From other data, while the kernel and the family are held."""
    model = dataclasses.replace(earlier.model, data=data)
    fit = estimate(model, Options.holding(earlier, mesh))
    converged = earlier.converged and fit.estimates.converged
    estimates = fit.estimates._replace(
        model=model, parameter_errors=earlier.parameter_errors, converged=converged
    )
    return fit._replace(estimates=estimates)
