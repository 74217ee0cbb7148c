"""A model's distinct points: their covariance, its approximation, and how far that is off."""

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.conditioning.prior import Prior
from jaxchol._src.conditioning.solvers.latent import noise_free
from jaxchol._src.geometry.repeats import distinct_sites
from jaxchol._src.inference.divergence import divergence_if_selected
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.specification.specification import Approximation, Specification
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.series import PatternSeries

DIVERGENCE_PER_SITE = 0.01  # nats: a mean that is a seventh of a standard deviation off
SPATIAL_K = 40
_MOST_SPATIAL_DIMENSIONS, _EMULATOR_K = 4, 100
_NEGLIGIBLE = 2.0  # nats, which is what a parameter costs twice over in AIC
_SMALL = 5000  # sites


class Sites:
    """For one data set and one approximation. The methods take the model at any parameters.

    Attributes:
        points: Shape (S, D).
        of_rows: Each row's place among them, shape (N,).
        are_rows: Whether no site repeats. Then they are in the order of the rows.
        patterns: For the points; None for the dense solver.
    """

    def __init__(self, model: Specification, mesh: Mesh | None, keeps_groups: bool = False) -> None:
        """The dense solver takes groups as a term of the kernel, unless it `keeps_groups`."""
        (k, shared, _, solver), data = model.approximation, model.data
        self._is_merged = solver == "dense" and not keeps_groups
        self._is_latent, self._mesh = solver == "latent", mesh
        self.points, self.of_rows = distinct_sites(model.points if self._is_merged else data.x)
        self.are_rows = len(self.points) == len(self.of_rows)
        self._is_exact = k >= len(self.points) - 1
        series = PatternSeries(k, shared, mesh, by_place=self._is_latent)
        self.patterns = None if solver == "dense" else series
        groups = None if data.groups is None else (data.groups, data.grouping.factors)
        self._groups = None if self._is_merged else groups

    def pooling(self, noise: np.ndarray) -> Pooling:
        return Pooling.of(self.of_rows, noise, len(self.points))

    def observed(self, model: Specification, noise: np.ndarray) -> Field:
        """The covariance of the sites' means, given the rows' noise."""
        kernel = checked(model.covariance if self._is_merged else model.kernel, self.points)
        return Field(kernel, self.points, noise if self.are_rows else self.pooling(noise).noise)

    def factored(self, model: Specification, noise: np.ndarray) -> Field:
        """The covariance that the solver factors, and so that a pattern is selected for."""
        field = self.observed(model, noise)
        return noise_free(field.kernel, field.x, self._is_exact) if self._is_latent else field

    def layout(self, pattern: Pattern | None) -> Layout:
        arguments = pattern, self._is_latent, self._mesh, self._groups
        return Layout.of(self.points, self.of_rows, *arguments)

    def selected(self, model: Specification, noise: np.ndarray) -> Pattern | None:
        """Afresh, and not that of the fit, so that it is the same after `load`."""
        return self.patterns.selected(self.factored(model, noise)) if self.patterns else None

    def prior(self, model: Specification, pattern: Pattern | None) -> Prior:
        kernel = checked(model.covariance, model.points[:1])
        return Prior.of(kernel, self.layout(pattern), self._mesh)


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
