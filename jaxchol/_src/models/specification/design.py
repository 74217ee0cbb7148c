"""The design matrix of a model's mean."""

import dataclasses

import numpy as np

from jaxchol._src.backend.padding import array_library
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Outputs, of_rows

FixedMean = float | list[float] | None  # one, or one for each output; None if it is estimated


def blocks_of(outputs: Outputs | None) -> int:
    return outputs.count if outputs and not outputs.are_slopes else 1


@pytree
class Design:
    """A block of columns for each output: a constant unless that is fixed, then the covariates.

    Slopes share the block of the values, but have no constant.
    """

    centre: ArrayLike  # (blocks, q): taken from the covariates, lest an offset cost digits
    fixed_mean: ArrayLike  # () or (outputs,): the constant, where no column has it
    has_constant: bool = static()
    outputs: Outputs | None = static()

    @classmethod
    def of(
        cls, outputs: Outputs | None, x: np.ndarray, covariates: np.ndarray, mean: FixedMean
    ) -> "Design":
        constant, has_constant = np.asarray(mean or 0.0, float), mean is None
        if outputs and outputs.are_slopes:
            constant = constant * np.eye(outputs.count)[0]
        uncentred = cls(np.zeros((0, 0)), constant, has_constant, outputs)
        levels = uncentred._marks(x)[1].T > 0
        centre = np.zeros((len(levels), covariates.shape[1]))
        if has_constant:
            centre[:] = [covariates[rows].mean(axis=0) for rows in levels]
        return dataclasses.replace(uncentred, centre=centre)

    @property
    def blocks(self) -> int:
        return blocks_of(self.outputs)

    def matrix(self, x: ArrayLike, covariates: ArrayLike) -> ArrayLike:
        xp, (members, levels) = array_library(self, x, covariates), self._marks(x)
        columns = members[:, :, None] * covariates[:, None] - levels[:, :, None] * self.centre[None]
        if self.has_constant:
            columns = xp.concatenate([levels[:, :, None], columns], axis=2)
        return columns.reshape(len(x), -1)

    def fixed_mean_at(self, x: ArrayLike) -> ArrayLike:
        """Shape () or (N,)."""
        return of_rows(self.fixed_mean, x)

    def origins(self) -> np.ndarray:
        """For each block, the row (p,) of the matrix where the covariates are zero."""
        numbers = np.arange(self.blocks, dtype=float)[:, None]
        return self.matrix(numbers, np.zeros_like(self.centre))

    def _marks(self, x: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """For each row and block, whether the row belongs to it, and whether it has its level."""
        ones = np.ones((len(x), 1))
        if self.outputs is None:
            return ones, ones
        numbers = array_library(x).asarray(x)[:, -1:]
        levels = (numbers == np.arange(self.blocks, dtype=float)[None]).astype(float)
        return ones if self.outputs.are_slopes else levels, levels
