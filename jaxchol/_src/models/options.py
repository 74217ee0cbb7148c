"""The settings of a fit, and the notes that any fit may need."""

from typing import Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.models.design import Mean
from jaxchol._src.models.problem import Report

REACH = 0.2  # typical lengths, as a fraction of the points' spread
NOISE_SHARE = 0.1  # of the variance, typically


class Options(NamedTuple):
    k: int
    fixed: dict[str, ArrayLike]  # without the mean
    mean: Mean
    reml: bool
    scans: bool  # whether to start from the data's scales
    mesh: Mesh | None
    report: Report | None = None


def common_notes(converged: bool, errors: dict[str, Any]) -> list[str]:
    notes = [] if converged else ["The optimiser stopped before it converged."]
    for name in (name for name, error in errors.items() if np.isinf(error).any()):
        if name == "noise":
            notes.append("noise is at its boundary: the data do not tell it from zero.")
        else:
            notes.append(f"{name} is at a boundary or not determined by the data.")
    return notes
