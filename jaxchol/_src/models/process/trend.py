"""What the mean and the groups add to the kriging of the field.

Their uncertainty is a root R, with a few hundred columns at most. A target with the row z of the
design has the error z R less the kriging of the data's Z R, so those columns are kriged too.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxchol._src.backend.padding import array_library
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.inputs.labels import Levels
from jaxchol._src.models.specification.coefficients import Coefficients
from jaxchol._src.models.specification.design import Design
from jaxchol._src.models.specification.specification import Specification

_WIDTHS, _MOST_ENTRIES = (128, 512), 50_000_000  # of the columns that are kriged for the levels


class GroupEffects(NamedTuple):
    """The random intercepts of one grouping factor, given the data."""

    levels: Levels
    mean: np.ndarray  # (levels,), or (levels, r) for replicates
    variance: np.ndarray  # (levels,)


class Effects(NamedTuple):
    """Of the q levels of all groups, given the data and the p coefficients."""

    mean: np.ndarray  # (q, r), at the coefficients' mean
    per_coefficient: np.ndarray  # (q, p): how far that falls as each one rises
    covariance: np.ndarray  # (q, q)


def width_for(rows: int) -> int:
    """The most columns that are kriged for the levels."""
    return int(np.clip(_MOST_ENTRIES // rows, *_WIDTHS))


def narrowed(root: np.ndarray, levels: np.ndarray, width: int) -> np.ndarray:
    """At most `width` columns with nearly the same product, for rows with these `levels`.

    The weightiest stay. The rest are mixed with random signs, which keeps each level's own variance
    and moves any other that they add up to by about a tenth at most.
    """
    if (q := len(root)) <= width:
        return root
    order = np.argsort(-np.bincount(levels.ravel(), minlength=q) @ root**2)
    kept, mixed = order[: width // 4], order[width // 4 :]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(mixed), width - len(kept)))
    return np.hstack([root[:, kept], root[:, mixed] @ signs / signs.shape[1] ** 0.5])


@pytree
class Trend:
    """A pytree. Rows come as points, their covariates, and their levels (M, g)."""

    design: Design
    of_coefficients: ArrayLike  # (p, width + r): the root, then the mean
    of_levels: ArrayLike  # (q + 1, width + r): likewise, and last zeros for a new level
    level_variances: ArrayLike  # (q,): of the effects, given the data
    group_variances: ArrayLike  # (g,)
    width: int = static()
    shape: tuple[int, ...] = static()  # of a row of y

    @classmethod
    def of(cls, model: Specification, linear: Coefficients, effects: Effects | None) -> "Trend":
        root, (p, r), levels = linear.root, linear.mean.shape, model.data.groups
        of_levels, variances = np.zeros((0, p + r)), np.zeros(0)
        if effects and levels is not None:
            own = narrowed(np.linalg.cholesky(effects.covariance), levels, width_for(len(levels)))
            own = np.pad(own, ((0, 0), (0, -own.shape[1] % 32)))  # so a new level compiles nothing
            of_levels = np.hstack([-effects.per_coefficient @ root, own, effects.mean])
            variances = np.diag(effects.covariance) + (of_levels[:, :p] ** 2).sum(axis=1)
            root = np.pad(root, ((0, 0), (0, own.shape[1])))
        parts = np.hstack([root, linear.mean]), np.pad(of_levels, ((0, 1), (0, 0))), variances
        group_variances = np.asarray(model.group_variances)
        return cls(model.design, *parts, group_variances, root.shape[1], model.data.y.shape[1:])

    def mixed(self, mix: ArrayLike) -> "Trend":
        """With a draw for each column of `mix`, whose first rows weigh the root and the mean."""
        mix = mix[: self.width + 1]
        drawn = {"of_coefficients": self.of_coefficients @ mix, "of_levels": self.of_levels @ mix}
        return dataclasses.replace(self, **drawn, width=0, shape=mix.shape[1:])

    def group_effects(self, grouping: Grouping) -> tuple[GroupEffects, ...]:
        mean = np.array(self.of_levels[:-1, self.width :]).reshape(-1, *self.shape)
        ends = np.cumsum(grouping.sizes, dtype=int)[:-1]
        parts = np.split(mean, ends), np.split(np.array(self.level_variances), ends)
        return tuple(map(GroupEffects, grouping.levels, *parts))

    def at(self, x: ArrayLike, covariates: ArrayLike, levels: ArrayLike | None) -> ArrayLike:
        """The rows' root and then their mean, shape (M, width + r), without any fixed mean."""
        columns = self.design.matrix(x, covariates) @ self.of_coefficients
        xp = array_library(self, levels)
        for level in () if levels is None else levels.T:
            columns += xp.take(self.of_levels, xp.maximum(level, -1), axis=0)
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
        mean = self.design.fixed_mean_at(x).reshape(-1, 1) + columns[:, width:]
        mean += kriged[:, width:end]
        root = xp.hstack([columns[:, :width] - kriged[:, :width], kriged[:, end:]])
        return mean.reshape(len(mean), *self.shape), root

    def without(self, kriged: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """As `added_to`, for targets that are the field alone."""
        width, end = self.width, self.of_coefficients.shape[1]
        root = array_library(kriged).hstack([kriged[:, :width], kriged[:, end:]])
        return kriged[:, width:end].reshape(len(kriged), *self.shape), root
