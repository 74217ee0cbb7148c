"""The distribution of new observations."""

from typing import NamedTuple

import jax
import numpy as np

from jaxchol._src.families import predictive
from jaxchol._src.families.base import Family
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.models.specification.observations import NewRows


class Origin(NamedTuple):
    """What a response was computed from."""

    link: Prediction  # as from `Model.predict`, without the offset
    family: Family
    rows: NewRows

    def of(self, response: "Response") -> "Response":
        response._origin = self
        return response


class Response(Prediction):
    """The result of `Model.predict_response`: the `mean` and `variance` of new observations."""

    _origin: Origin | None = None

    def interval(
        self, level: float = 0.95, noise: ArrayLike = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central quantiles of a new observation, with eta integrated out.

        For counts they are whole numbers, and hold at least `level`. The variance already has the
        noise, so only Gaussian data take any further `noise`.
        """
        Prediction(np.zeros(0), np.zeros(0)).interval(level)  # which checks the level
        if np.any(noise):
            raise ValueError("A response already has its family's noise. Drop noise.")
        link, family, rows = origin_of(self)
        latent = rows.known_to(family), link.mean + rows.offset, link.variance
        with jax.enable_x64(True):
            lower, upper = predictive.quantiles(family, *latent, [(1 - level) / 2, (1 + level) / 2])
        return lower, upper


class NormalResponse(Response):
    """Of Gaussian data, whose mean and variance say all."""

    interval = Prediction.interval


def origin_of(response: Response) -> Origin:
    if response._origin is None:
        raise ValueError(
            "This response was rebuilt from its mean and variance, which do not give its "
            "distribution. Pass the result of predict_response as it is."
        )
    return response._origin


def link_and_arguments(response: Response, arguments: dict) -> tuple[Prediction, dict]:
    """The result of `predict` behind a response, and `arguments` with those that it was given."""
    link, family, rows = origin_of(response)
    earlier = {"offset": rows.offset}
    if family._known in ("trials", "known_noise"):
        earlier[family._known] = rows.known_to(family)
    for name, value in earlier.items():
        if arguments.get(name) is not None and not np.allclose(arguments[name], value, atol=0):
            raise ValueError(
                f"{name} differs from that of the response. Pass it to predict_response alone."
            )
    return link, arguments | earlier
