"""A fitted model's predictions as pytrees."""

import contextlib
import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.records import pytree, static
from jaxchol._src.factors.products import Sources
from jaxchol._src.inference.dense import DensePredictor
from jaxchol._src.inference.paths import Paths, mixing
from jaxchol._src.inference.predict import Predictor
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.refinement import with_far
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.inputs.names import Names
from jaxchol._src.kernels.derived.terms import flagged
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.process.trend import Trend

_MOST_KRIGED = 2**25  # numbers at once: each target has a row as wide as the trend's root


@pytree
class ModelPredictor:
    """A fitted model's `predict` as a pytree. See `Model.predictor`."""

    _field: Predictor | DensePredictor
    _trend: Trend
    _far: Sources | None  # what refinement adds to the mean
    _coding: Coding = static()
    _grouping: Grouping = static()
    _mesh: Mesh | None = static()

    def __call__(
        self, x_new: ArrayLike, covariates: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Prediction:
        with _in_float64(is_traced := checks.is_traced(self, x_new, covariates, groups)):
            targets = self._field._checked(x_new)
            m, size = len(targets), _MOST_KRIGED // max(self._trend.width, 1)
            rows = targets, self._coding.encode(covariates, m), self._grouping.encode(groups, m)
            if is_traced or m <= size:
                return self._at(*rows)
            parts = [self._at(*(a[i : i + size] for a in rows)) for i in range(0, m, size)]
            return Prediction(*map(np.concatenate, zip(*parts, strict=True)))

    def sample_paths(self, key: Array, count: int) -> Paths:
        """As for `jaxchol.predictor`, with the uncertainty of the mean and the known levels.

        The paths take the predictor's arguments. A level that the fit never saw adds nothing.
        """
        with _in_float64(checks.is_traced(self, key)):
            (first, second), trend = jax.random.split(key), self._trend
            width, like = trend.width, trend.of_coefficients
            mix = mixing(first, count, self._field._width, width, trend.shape, like)
            prior, field = self._field._drawn(second, mix.at[:width].multiply(-1))
            return Paths(prior, dataclasses.replace(self, _field=field, _trend=trend.mixed(mix)))

    def _checked(self, x_new: ArrayLike) -> ArrayLike:
        return self._field._checked(x_new)

    def _at(self, targets: ArrayLike, covariates: ArrayLike, levels: ArrayLike) -> Prediction:
        kriged = self._field._at(targets)
        mean, root = self._trend.added_to(kriged.mean, targets, covariates, levels)
        of_new_levels = (levels < 0).astype(float) @ self._trend.group_variances
        variance = kriged.variance + (root**2).sum(axis=1) + of_new_levels
        return Prediction(with_far(mean, self._far, targets, self._mesh), variance)

    def __repr__(self) -> str:
        return f"ModelPredictor({self._field!r})"


@pytree
class TermPredictor(ModelPredictor):
    """Of one term of the kernel, which depends on no covariate or group."""

    _like: Field  # with one point of the data
    _names: Names = static()

    def __call__(
        self, x_new: ArrayLike, covariates: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Prediction:
        with _in_float64(checks.is_traced(self, x_new)):
            kriged = self._field._at(flagged(targets := self._like.around(x_new, self._names), 0))
            mean, root = self._trend.without(kriged.mean)
            mean = with_far(mean, self._far, targets, self._mesh)
            return Prediction(mean, kriged.variance + (root**2).sum(axis=1))


@contextlib.contextmanager
def _in_float64(is_traced: bool) -> Iterator[None]:
    if is_traced and jnp.result_type(float) != np.float64:
        raise ValueError(
            "A fitted model computes in float64, which jit, grad and vmap would round to "
            "float32 here. Call jaxchol.setup() first."
        )
    with jax.enable_x64(True), contextlib.nullcontext() if is_traced else jax.core.eval_context():
        yield
