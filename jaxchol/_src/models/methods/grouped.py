"""Gaussian data with groups, by a sparse factor with or without shared points."""

from collections.abc import Callable

import numpy as np
from jax import Array

from jaxchol._src.backend.padding import padded
from jaxchol._src.factors.levels import Indicators
from jaxchol._src.inference.moments import Moments
from jaxchol._src.inference.passes.gaussian_stages import Rows
from jaxchol._src.inference.passes.group_stages import (
    GroupedRows,
    grouped_information,
    grouped_pass,
)
from jaxchol._src.inference.passes.shared_stages import Columns
from jaxchol._src.models.methods.shared import SharedMethod
from jaxchol._src.patterns.pattern import Pattern


class GroupedMethod(SharedMethod):
    def _laid_out(self, rows: Rows) -> GroupedRows:
        data = self.model.data
        assert data.groups is not None
        sites = np.unique(self.first_at_site, return_inverse=True)[1].astype(np.int32)
        indicators = Indicators.of(data.groups, sites, data.grouping.factors)
        return GroupedRows(padded(rows), padded(sites, fill=-1), indicators)

    def _columns(self, pattern: Pattern) -> Columns:
        return Columns.of(pattern, len(self._arguments[1].rows.sites))

    def _run(self, arguments: tuple, settings: dict) -> tuple[Array, Moments, Callable]:
        gradient, (sums, effects) = grouped_pass(*arguments, **settings)

        def information(mix: np.ndarray) -> Array:
            return grouped_information(*arguments, mix, effects, **self._settings)

        return gradient, sums, information
