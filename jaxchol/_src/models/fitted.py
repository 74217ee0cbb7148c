"""What a fit estimated: the half of a `Model` that a summary shows and a file holds."""

import dataclasses
import weakref
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.closures import snapshot
from jaxchol._src.families.base import Family, is_built_in
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.models.estimation.approximation import estimate_coefficients
from jaxchol._src.models.process.conditioning import conditioned
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.process.process import Process
from jaxchol._src.models.process.sites import divergence_under
from jaxchol._src.models.process.trend import GroupEffects
from jaxchol._src.models.reporting.notes import with_divergence
from jaxchol._src.models.reporting.summary import summary
from jaxchol._src.models.specification.observations import Observations
from jaxchol._src.models.storage import saving
from jaxchol._src.models.storage.archive import Json, PathLike

Cached = TypeVar("Cached")
# Beside the models and not in them, so that copies and pickles stay small.
_CACHES: MutableMapping["Fitted", dict[str, tuple]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    _estimates: Estimates
    metadata: dict[str, Json] = dataclasses.field(default_factory=dict)

    @property
    def kernel(self) -> Kernel:
        """The field's covariance function, with the estimated parameters."""
        return self._estimates.model.kernel

    @property
    def noise(self) -> ArrayLike:
        """The estimated noise variance, on top of any `known_noise`; 0 if `family` has none.

        With `Coregional` or `Derivatives`, Gaussian data have one for each output.
        """
        return self._estimates.model.noise

    @property
    def noise_coefficients(self) -> np.ndarray:
        """Of the `noise_covariates`, in the logarithm of the noise: shape (s,)."""
        return np.array(self._estimates.model.noise_coefficients)

    @property
    def log_likelihood(self) -> float:
        """At the estimates, without any penalty; the restricted one if `reml`."""
        return self._estimates.log_likelihood

    @property
    def converged(self) -> bool:
        """Whether the optimiser, and any expectation propagation, met its tolerance."""
        return self._estimates.converged

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what to distrust, such as a parameter at its boundary."""
        return self._reported.notes

    @property
    def reml(self) -> bool:
        """Whether the fit was by restricted maximum likelihood."""
        return self._estimates.model.reml

    @property
    def k(self) -> int:
        """The conditioning points for each column in the fit; if it was dense, all other sites."""
        return self._estimates.model.approximation.k

    @property
    def shared(self) -> int:
        """How many points every column and every target also conditions on."""
        return self._estimates.model.approximation.shared

    @property
    def latent(self) -> bool:
        """Whether the sparse factor is of the field alone, apart from the observations."""
        return self._estimates.model.approximation.solver == "latent"

    @property
    def divergence(self) -> float:
        """The estimated KL divergence from the exact process in nats, as `jaxchol.divergence`.

        It is about how far `log_likelihood` is from the exact one, and 0 for a dense fit. For a
        latent field, an error counts as far as the data can show it; that of expectation
        propagation itself is not included. After a fit with a given k, the first use takes some
        seconds.
        """
        known, approximation = self._estimates.divergence, self._estimates.model.approximation
        if known is not None:
            return known
        return self._cached("divergence", lambda: divergence_under(self._whole(), approximation))

    @property
    def prediction_error(self) -> float:
        """About the most by which a predicted mean, anywhere, is off exact kriging.

        It is in that prediction's standard deviations, and most targets are ten times closer. It is
        0 for a dense fit, and NaN if predictions are not refined: with a given k, or where the
        steps get nowhere within their budget. Its first use takes them, and predictions reuse them.
        """
        model = self._estimates.model
        if model.approximation.solver == "dense":
            return 0.0
        steps = self._process(None).refined if model.refines else None
        return float(steps.bound) if steps else np.nan

    @property
    def family(self) -> Family:
        """The distribution of an observation, with the estimated parameters."""
        model = self._estimates.model
        return model.family._with_known(model.family_data)

    @property
    def x(self) -> np.ndarray:
        """The data's points, shape (N, D)."""
        return self._data.x

    @property
    def y(self) -> np.ndarray:
        """The data's values, shape (N,) or (N, r)."""
        return self._data.y

    @property
    def mean(self) -> ArrayLike:
        """The constant term: a number, or shape (r,) for r replicates or outputs."""
        return self._estimates.mean

    @property
    def coefficients(self) -> np.ndarray:
        """Of the covariates, shape (q,); or (q, r) for r replicates or outputs."""
        return self._estimates.coefficients

    @property
    def group_variances(self) -> np.ndarray:
        """The variance of the random intercepts of each grouping factor, shape (g,)."""
        return np.array(self._estimates.model.group_variances)

    @property
    def group_effects(self) -> tuple[GroupEffects, ...]:
        """For each grouping factor, its `levels` with the `mean` and `variance` of their effects.

        They are given the data, and include the uncertainty of the mean and coefficients.
        """
        return self._process(None).trend.group_effects(self._data.grouping)

    @property
    def standard_errors(self) -> dict[str, ArrayLike]:
        """By name, for "mean", "coefficients" and the covariance parameters, unless held fixed.

        Each has the shape of its estimate. Those of the mean and coefficients are from generalised
        least squares at the fitted kernel; the rest are from the Fisher information, infinite
        at a boundary and NaN if there are too many parameters to compute it.
        """
        return self._estimates.standard_errors

    @property
    def aic(self) -> float:
        """2 (parameters estimated - log-likelihood). With `reml`, the mean's are not counted.

        A penalised fit counts its effective number of parameters.
        Restricted likelihoods compare only between models with the same covariates.
        """
        return self._estimates.aic

    def summary(self, names: Sequence[str] | None = None) -> str:
        """Estimates, standard errors, log-likelihood, AIC and notes. `names` label covariates."""
        return summary(self._reported, self.prediction_error, names)

    def save(self, path: PathLike, metadata: Mapping[str, Json] | None = None) -> None:
        """Write the model and its data to one .npz file at exactly `path`, atomically.

        `metadata` is any dict that JSON can hold; by default `self.metadata`. See `load`.
        """
        estimates = self._reported._replace(pseudo=self._whole().pseudo)
        saving.save(estimates, path, self.metadata if metadata is None else metadata)

    @property
    def _reported(self) -> Estimates:
        return with_divergence(self._estimates, self.divergence)

    @property
    def _data(self) -> Observations:
        return self._estimates.model.data

    def _whole(self) -> Estimates:
        """With the pseudo-observations, which a file before format 5 lacks."""
        estimates = self._estimates
        if estimates.pseudo or estimates.model.is_gaussian:
            return estimates
        found = self._cached("pseudo", lambda: estimate_coefficients(estimates, self._data, None))
        return estimates._replace(pseudo=found.pseudo)

    def _process(self, mesh: Mesh | None) -> Process:
        return self._cached("process", lambda: conditioned(self._whole(), mesh))

    def _cached(self, name: str, compute: Callable[[], Cached], *settings: object) -> Cached:
        """The last result of each name is kept, until the settings or the user's code change."""
        with jax.enable_x64(True), jax.core.eval_context():
            family = None if is_built_in(self.family) else self.family._density(self.y.dtype)
            key = settings, snapshot((checked(self.kernel, self.x[:1]), family))
            cache = _CACHES.setdefault(self, {})
            entry = cache.get(name)  # read once, since another thread may replace it
            if entry is None or entry[0] != key:
                entry = cache[name] = key, compute()
            return entry[1]
