"""From a specification to estimates."""

import dataclasses

from jaxchol._src.models.estimation.search import maximise
from jaxchol._src.models.methods.choice import method_for
from jaxchol._src.models.methods.interface import Fit, Options
from jaxchol._src.models.specification.specification import Specification


def estimate(model: Specification, options: Options) -> Fit:
    method = method_for(model)(model, options)
    if (rows := method.pilot_rows()) is not None:
        sample = model.data.at(rows).without_empty_levels()
        pilot = estimate(dataclasses.replace(model, data=sample), options).estimates
        model = dataclasses.replace(pilot.model, data=model.data)
        return estimate(model, options._replace(start=pilot))
    optimum = maximise(method)
    errors = method.space.standard_errors(optimum.point, method.information_at(optimum))
    return method.conclude(optimum, errors)
