"""What the model says without its field: where the weights start, and what is amiss."""

from typing import NamedTuple

import numpy as np

from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family
from jaxchol._src.inference.passes.glm import Glm, fit_glm
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.weights import Block
from jaxchol._src.models.specification.specification import Specification

_CLEARLY_BETTER = 10  # in log-likelihood, at a dispersion of 1
_WIDEST_OFFSETS = 50  # no efforts differ by the exponential of this


class Start(NamedTuple):
    block: Block  # around the starting weights
    unbounded: np.ndarray  # (p, u): directions of its steps with no finite estimate
    lacks_logarithm: bool  # whether y fits the offset's logarithm clearly better


def start_of(model: Specification, family: Family, unit: float, earlier: Estimates | None) -> Start:
    (offset, design, _), (y, effort) = model.regression(), (model.data.y, model.data.offset)

    def least_squares(offset: np.ndarray) -> np.ndarray:
        return block.basis @ block.columns.T @ (y * family._is_additive - offset) / len(y) / unit**2

    def glm_from(weights: np.ndarray, offset: np.ndarray) -> Glm:
        return fit_glm(family, y, model.family_data, offset + design @ weights, block.columns)

    block = Block.around(np.zeros(0), design, unit)
    is_known = earlier is not None and earlier.model.data is model.data
    weights = earlier.weights.mean[:, 0] if earlier and is_known else least_squares(offset)
    glm, gain = glm_from(weights, offset), 0.0
    weights = weights if is_known else weights + block.basis @ glm.steps
    if not (is_known or family._is_additive) and effort.min() >= 0 and np.ptp(effort):
        logarithm = offset - effort + np.log(np.maximum(effort, effort[effort > 0].min()))
        other = glm_from(least_squares(logarithm), logarithm)
        gain = (other.log_likelihood - glm.log_likelihood) / max(other.dispersion, 1)
    if gain > _CLEARLY_BETTER and np.ptp(effort) > _WIDEST_OFFSETS:
        raise ValueError(
            f"offset runs from {effort.min():g} to {effort.max():g}, but is added on the link "
            "scale. If it is an effort, an area or an exposure, pass its logarithm."
        )
    # Normal errors separate nothing, though a known noise can leave rows without weight.
    unbounded = glm.unbounded[:, :0] if type(family) is Gaussian else glm.unbounded
    return Start(block._replace(origin=weights[:, None]), unbounded, gain > _CLEARLY_BETTER)
