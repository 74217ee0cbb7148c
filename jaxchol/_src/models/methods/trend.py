"""What the mean and the groups add to the kriging of the field.

Their uncertainty is a root R, with a few hundred columns at most. A target with the row z of the
design has the error z R less the kriging of the data's Z R, so those columns are kriged too.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.specification.design import Design
from jaxchol._src.models.specification.specification import Specification

_WIDTHS, _MOST_ENTRIES = (128, 512), 50_000_000  # of the columns that are kriged for the levels


class Effects(NamedTuple):
    """Of the q levels of all groups, given the data and the p weights."""

    mean: np.ndarray  # (q, r), at the weights' mean
    per_weight: np.ndarray  # (q, p): how far that falls as each weight rises
    root: np.ndarray  # (q, width), of the covariance
    variances: np.ndarray  # (q,)


def narrowed(root: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Fewer columns with nearly the same product, if there are too many for the rows' `levels`.

    The weightiest stay. The rest are mixed with random signs, which keeps each level's own variance
    and moves any other that they add up to by about a tenth at most.
    """
    (q, _), width = root.shape, int(np.clip(_MOST_ENTRIES // len(levels), *_WIDTHS))
    if q <= width:
        return root
    order = np.argsort(-np.bincount(levels.ravel(), minlength=q) @ root**2)
    kept, mixed = order[: width // 4], order[width // 4 :]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(mixed), width - len(kept)))
    return np.hstack([root[:, kept], root[:, mixed] @ signs / signs.shape[1] ** 0.5])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trend:
    """A pytree. Rows come as points, their covariates, and their levels (M, g)."""

    design: Design
    of_weights: ArrayLike  # (p, width + r): the root, then the mean
    of_levels: ArrayLike  # (q + 1, width + r): likewise, and last zeros for a new level
    group_variances: ArrayLike  # (g,)
    width: int = dataclasses.field(metadata={"static": True})
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of a row of y

    @classmethod
    def of(cls, model: Specification, weights: Weights, effects: Effects | None) -> "Trend":
        root, (p, r) = weights.root, weights.mean.shape
        of_levels = np.zeros((0, p + r))
        if effects:
            of_levels = np.hstack([-effects.per_weight @ root, effects.root, effects.mean])
            root = np.pad(root, ((0, 0), (0, effects.root.shape[1])))
        parts = np.hstack([root, weights.mean]), np.pad(of_levels, ((0, 1), (0, 0)))
        variances = np.asarray(model.group_variances)
        return cls(model.design, *parts, variances, root.shape[1], model.data.y.shape[1:])

    def moved(self, steps: np.ndarray) -> "Trend":
        """With the mean moved along the root by `steps` (width,)."""
        parts = self.of_weights.copy(), self.of_levels.copy()
        for part in parts:
            part[:, self.width :] += part[:, : self.width] @ steps[:, None]
        return dataclasses.replace(self, of_weights=parts[0], of_levels=parts[1])

    def at(self, x: ArrayLike, covariates: ArrayLike, levels: ArrayLike | None) -> ArrayLike:
        """The rows' root and then their mean, shape (M, width + r), without any fixed mean."""
        columns = self.design.matrix(x, covariates) @ self.of_weights
        xp = array_library(self, levels)
        for level in () if levels is None else levels.T:
            columns = columns + xp.asarray(self.of_levels)[xp.maximum(level, -1)]
        return columns

    def added_to(
        self, kriged: ArrayLike, x: ArrayLike, covariates: ArrayLike, levels: ArrayLike
    ) -> tuple[ArrayLike, ArrayLike]:
        """The mean at the targets, and a root of the covariance that adds to the kriging's own.

        `kriged` has the field's prediction of the data's root, then of their residuals, then of any
        root of a latent field's covariance.
        """
        columns, width = self.at(x, covariates, levels), self.width
        xp, end = array_library(columns, kriged), columns.shape[1]
        mean = (
            columns[:, width:] + self.design.fixed_mean_at(x).reshape(-1, 1) + kriged[:, width:end]
        )
        root = xp.hstack([columns[:, :width] - kriged[:, :width], kriged[:, end:]])
        return mean.reshape(len(mean), *self.shape), root

    def without(self, kriged: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """As `added_to`, for targets that are the field alone."""
        width, end = self.width, self.of_weights.shape[1]
        root = array_library(kriged).hstack([kriged[:, :width], kriged[:, end:]])
        return kriged[:, width:end].reshape(len(kriged), *self.shape), root
