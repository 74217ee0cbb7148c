"""The process given the data, and prediction from it by universal kriging.

Whatever the solver, it is a `Trend`, and values at the sites that a target kriges. For a latent
field those are the field's posterior means, followed by a root of its posterior covariance.
"""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.padding import as_jax
from jaxchol._src.factors.products import Sources
from jaxchol._src.inference.dense import DensePredictor
from jaxchol._src.inference.joint import (
    Inherited,
    NewLevel,
    Part,
    Posterior,
    Weighted,
    padded_targets,
)
from jaxchol._src.inference.posterior import jointly_kriged
from jaxchol._src.inference.predict import Predictor, prepared
from jaxchol._src.inference.refinement import Refined, with_far
from jaxchol._src.inference.shared import KrigingData, k_of_columns, with_shared
from jaxchol._src.inputs import checks
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.derived.terms import Term, flagged, term_of
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.process.predictors import ModelPredictor, TermPredictor
from jaxchol._src.models.process.sites import SPATIAL_K, usual_k
from jaxchol._src.models.process.trend import Trend
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.thin import selected_pattern

_SHARED_FOR_TERM, _MOST_FEATURES = 384, 100_000_000
_FOR_MORE_TARGETS = 256, 20  # shared points, and k


class Process(NamedTuple):
    model: Specification
    trend: Trend
    sites: Field  # the distinct points, with the covariance of `values`
    values: np.ndarray  # (S, R): what `Trend.added_to` needs kriged
    kriging: KrigingData  # the same, less what any shared points explain
    exact: DensePredictor | None = None
    refined: Refined | None = None  # then `values` hold its residuals
    most_exact: int = 3000  # targets of a joint distribution

    def predictor(
        self, k: int | None, candidates: int | None, mesh: Mesh | None, term: str | None
    ) -> ModelPredictor:
        data, whole = self.model.data, self.sites.kernel
        part = None if term is None else checked(term_of(self.model.kernel, term), data.x[:1])
        field, far = self._kriging(k, candidates, mesh, part), self._far(part)
        parts = field, self.trend, far, data.coding, data.grouping, mesh
        if part is None:
            return ModelPredictor(*parts)
        return TermPredictor(*parts, as_jax(Field(whole, data.x[:1], np.zeros(()))), data.x_names)

    def posterior(
        self, new: tuple, k: int | None, candidates: int | None, mesh: Mesh | None
    ) -> Posterior:
        """`new` has the points, covariates and groups that `Model.posterior` was given."""
        x_new, covariates, groups = new
        data, exact = self.model.data, None if k or candidates else self.exact
        targets = self.sites.around(x_new, data.x_names)
        m, parts = len(targets), list[Part]()
        rows = targets, data.coding.encode(covariates, m), data.grouping.encode(groups, m)
        places, _, levels = rows = tuple(map(padded_targets, rows))
        if exact and m <= self.most_exact:
            kriged, root = exact._at(places).mean, exact.root_at(places)
        else:
            kriging, k = self.kriging, k or self._chosen_k(candidates) or SPATIAL_K
            if exact:
                pattern = selected_pattern(self.sites, *_FOR_MORE_TARGETS, mesh)
                kriging = with_shared(self.sites, self.values, pattern, mesh)
            kriged, left, root = jointly_kriged(kriging, targets, k, candidates, mesh)
            kriged, parts = exact._at(places).mean if exact else kriged, [left]
        mean, of_trend = self.trend.added_to(np.asarray(kriged), *rows)
        mean = with_far(mean, self._far(None), places, mesh)
        of_trend, sketch = np.hsplit(of_trend, [self.trend.width])
        parts.append(Weighted(np.hstack([of_trend, root])))
        if self.kriging.latent:
            parts.append(Inherited(left, self.kriging.latent, (sketch**2).sum(axis=1)))
        for own, variance in zip(levels.T, self.trend.group_variances, strict=True):
            if (own < 0).any():
                parts.append(NewLevel(np.maximum(~own, 0), variance**0.5 * (own < 0)))
        return Posterior(mean[:m], as_jax(tuple(parts)))

    def _far(self, term: Kernel | None) -> Sources | None:
        refinement = self.refined and self.refined.refinement
        return refinement.of(term) if refinement else None

    def _kriging(
        self, k: int | None, candidates: int | None, mesh: Mesh | None, term: Kernel | None
    ) -> Predictor | DensePredictor:
        if self.exact and not (k or candidates):
            return self.exact if term is None else self.exact.of_term(term)
        k = k or self._chosen_k(candidates) or usual_k(self.model)
        if term is None:
            return prepared(self.kriging, k, candidates, mesh, self.model.data.x_names)
        # Near points do not screen far ones from a term: the other terms are noise to it.
        sites, n = self.sites, len(self.sites.x)
        shared = max(self.model.approximation.shared, min(_SHARED_FOR_TERM, _MOST_FEATURES // n))
        own_k = k_of_columns(k if k >= n else min(k, SPATIAL_K), n)
        data = with_shared(sites, self.values, selected_pattern(sites, shared, own_k, mesh), mesh)
        residual, x, noise = data.field
        points = flagged(vars(residual)["points"], 1)
        kernel = residual._replace(kernel=Term(sites.kernel, term), points=points)
        data = data._replace(field=Field(kernel, flagged(x, 1), noise))
        return prepared(data, k, candidates, mesh, ())

    def _chosen_k(self, candidates: int | None) -> int:
        """What `fit` chose for a target, if anything, and no more than the caller offers."""
        k = self.model.approximation.prediction_k
        return k if candidates is None else min(k, checks.count("candidates", candidates))
