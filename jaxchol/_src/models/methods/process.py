"""A process conditioned on the data, and prediction from it by universal kriging."""

import abc
import functools
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.padding import as_jax
from jaxchol._src.inference.dense import DensePredictor
from jaxchol._src.inference.divergence import divergence_if_selected
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.posterior import Regressions, regressed, solved
from jaxchol._src.inference.predict import Predictor, prepared
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.shared import KrigingData, k_of_columns, with_shared
from jaxchol._src.inference.simulation import NewLevelsPosterior, TrendPosterior
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.labels import Levels
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.derived.terms import Term, flagged, term_of
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.models.methods.predictors import ModelPredictor, TermPredictor
from jaxchol._src.models.methods.trend import Effects, Trend
from jaxchol._src.models.methods.weights import Weights
from jaxchol._src.models.specification.specification import Approximation, Specification

LEAST_PRECISION_LEFT = 1e-10  # of a row's; with less, it alone determines a weight
_MOST_SPATIAL_DIMENSIONS, _SPATIAL_K, _EMULATOR_K = 4, 40, 100
_SHARED_FOR_TERM, _MOST_FEATURES = 384, 100_000_000
_NEGLIGIBLE = 2.0  # nats, which is what a parameter costs twice over in AIC
_SMALL = 5000  # sites
DIVERGENCE_PER_SITE = 0.01  # nats: a mean that is a seventh of a standard deviation off


def usual_k(model: Specification) -> int:
    """The conditioning points for a target. The more dimensions, the less the near ones screen."""
    point = model.data.x[:1]
    dimensions = geometry(checked(model.kernel, point), point).shape[1]
    return _SPATIAL_K if dimensions <= _MOST_SPATIAL_DIMENSIONS else _EMULATOR_K


def tolerated_divergence(sites: int) -> float:
    """In nats. Small data can afford to be all but exact; large data are judged by the row."""
    return max(_NEGLIGIBLE, min(_NEGLIGIBLE * (sites / _SMALL) ** 2, DIVERGENCE_PER_SITE * sites))


class GroupEffects(NamedTuple):
    """The random intercepts of one grouping factor, given the data."""

    levels: Levels
    mean: np.ndarray  # (levels,), or (levels, r) for replicates
    variance: np.ndarray  # (levels,)


class Targets(NamedTuple):
    x: np.ndarray  # (M, D)
    covariates: np.ndarray  # (M, q)
    levels: np.ndarray  # (M, g)


class ConditionedProcess(abc.ABC):
    """The distribution of the mean plus the field, given the data and the parameters."""

    def __init__(self, model: Specification, weights: Weights) -> None:
        self.model, self.weights = model, weights
        self._divergences: dict[tuple[int, ...], float] = {}

    @property
    @abc.abstractmethod
    def sites(self) -> Field:
        """The distinct points, with their covariance."""

    @property
    @abc.abstractmethod
    def kriging_data(self) -> KrigingData:
        """The field, and the values on it that `Trend.added_to` needs kriged."""

    @property
    @abc.abstractmethod
    def effects(self) -> Effects | None:
        """Of any groups."""

    @abc.abstractmethod
    def site_values(self) -> np.ndarray:
        """The values that `Trend.added_to` needs kriged, at the sites, for the whole field."""

    @abc.abstractmethod
    def leave_one_out(self, k: int | None, mesh: Mesh | None) -> Prediction:
        """Each row from all the others, on a pattern of k points a column or as in the fit."""

    def recentred(self) -> "ConditionedProcess":
        """At the true posterior's mean, to first order, where the approximation is at its mode."""
        return self

    def visibility(self) -> np.ndarray:
        """For each site, the share of its column's error that the data would show."""
        return np.ones(len(self.sites.x))

    def divergence(self, approximation: Approximation) -> float:
        """From the exact process at these parameters, in nats."""
        if (key := approximation[:2]) not in self._divergences:
            self._divergences[key] = divergence_if_selected(self.sites, *key, self.visibility())
        return self._divergences[key]

    def with_inherited(
        self, joint: TrendPosterior, regressions: Regressions, root: np.ndarray
    ) -> Posterior:
        """Add what the targets inherit of the uncertainty in the kriged values, if any."""
        return joint

    @functools.cached_property
    def trend(self) -> Trend:
        return Trend.of(self.model, self.weights, self.effects)

    def group_effects(self) -> tuple[GroupEffects, ...]:
        if not (effects := self.effects):
            return ()
        grouping, mean = self.model.data.grouping, effects.mean.reshape(-1, *self.trend.shape)
        variance = effects.variances + ((effects.per_weight @ self.weights.root) ** 2).sum(axis=1)
        parts = (np.split(a.copy(), np.cumsum(grouping.sizes)[:-1]) for a in (mean, variance))
        return tuple(map(GroupEffects, grouping.levels, *parts))

    def predictor(
        self, k: int | None, candidates: int | None, mesh: Mesh | None, term: str | None
    ) -> ModelPredictor:
        data, whole = self.model.data, self.sites.kernel
        part = None if term is None else checked(term_of(self.model.kernel, term), data.x[:1])
        field = self._kriging(k, candidates, mesh, part)
        parts = field, self.trend, data.coding, data.grouping
        if part is None:
            return ModelPredictor(*parts)
        return TermPredictor(*parts, as_jax(Field(whole, data.x[:1], np.zeros(()))), data.x_names)

    def posterior(
        self,
        x_new: ArrayLike,
        covariates: ArrayLike | None,
        groups: ArrayLike | None,
        k: int | None,
        candidates: int | None,
        mesh: Mesh | None,
    ) -> Posterior:
        data = self.model.data
        targets = self.sites.around(x_new, data.x_names)
        levels = data.grouping.encode(groups, len(targets))
        rows = Targets(targets, data.coding.encode(covariates, len(targets)), levels)
        joint = self._joint(rows, k, candidates, mesh)
        return NewLevelsPosterior.of(joint, levels, self.trend.group_variances)

    def _kriging(
        self, k: int | None, candidates: int | None, mesh: Mesh | None, term: Kernel | None
    ) -> Predictor | DensePredictor:
        k = k or self._chosen_k(candidates) or usual_k(self.model)
        if term is None:
            return prepared(self.kriging_data, k, candidates, mesh, self.model.data.x_names)
        # Near points do not screen far ones from a term: the other terms are noise to it.
        sites, n = self.sites, len(self.sites.x)
        shared = max(self.model.approximation.shared, min(_SHARED_FOR_TERM, _MOST_FEATURES // n))
        own_k = k_of_columns(k if k >= n else min(k, _SPATIAL_K), n)
        (residual, x, noise), *rest = with_shared(sites, self.site_values(), shared, own_k, mesh)
        points = flagged(vars(residual)["points"], 1)
        kernel = residual._replace(kernel=Term(sites.kernel, term), points=points)
        data = KrigingData(Field(kernel, flagged(x, 1), noise), *rest)
        return prepared(data, k, candidates, mesh, ())

    def _joint(
        self, rows: Targets, k: int | None, candidates: int | None, mesh: Mesh | None
    ) -> Posterior:
        field, values, shared = self.kriging_data
        k = k or self._chosen_k(candidates) or _SPATIAL_K
        regressions, values = regressed(field, values, rows.x, k, candidates, mesh)
        kriged = solved(regressions, values)
        columns, of_shared = np.asarray(kriged.mean), np.zeros((len(rows.x), 0))
        if shared:
            parts = shared.added_to(kriged.mean, field._replace(x=rows.x).features())
            columns, of_shared = (np.asarray(part)[np.asarray(kriged._sources)] for part in parts)
        mean, root = self.trend.added_to(columns, *rows)
        of_weights, inherited = np.hsplit(root, [self.trend.width])
        root = np.hstack([of_weights, of_shared])
        joint = TrendPosterior(**vars(kriged) | {"mean": mean}, _trend_root=root)
        return self.with_inherited(joint, regressions, inherited)

    def _chosen_k(self, candidates: int | None) -> int:
        """What `fit` chose for a target, if anything, and no more than the caller offers."""
        k = self.model.approximation.prediction_k
        return k if candidates is None else min(k, checks.count("candidates", candidates))
