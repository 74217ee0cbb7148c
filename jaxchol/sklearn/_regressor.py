"""Regression, with the methods of scikit-learn's `GaussianProcessRegressor`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted

import jaxchol as jc
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol.sklearn._constant import constant_model
from jaxchol.sklearn._tables import Columns, TableMixin, numeric_targets


@dataclasses.dataclass(eq=False, repr=False)
class VecchiaRegressor(RegressorMixin, TableMixin, BaseEstimator):
    """Gaussian-process regression by `jaxchol.fit`, which estimates a constant mean and the noise.

    Each of several targets is fitted by itself, so they may differ in units and in range. A
    constant target is predicted as that constant, with no uncertainty unless a variance is held.

    Args:
        kernel: A jaxchol kernel; by default `Matern(nu=1.5)`.
        k: Conditioning points for each column in the fit; by default `jaxchol.fit` chooses.
        k_predict: Conditioning points for each point that is predicted; likewise.
        fixed: Values to hold, as in `jaxchol.fit`.
        reml: Whether to maximise the restricted likelihood.
        start: Where the search starts, as in `jaxchol.fit`.
        group_columns: The names, positions or mask of the columns of X that label groups. Each
            level gets a random intercept, and the kernel reads the other columns.

    Attributes:
        model_: The fitted `jaxchol.Model`, or for several targets a list of them.

    >>> x = np.linspace(0, 6, 200)[:, None]
    >>> regressor = VecchiaRegressor().fit(x, np.hstack([5 + np.sin(x), 100 * np.cos(x)]))
    >>> regressor.predict([[np.pi]]).round(1).tolist()
    [[5.0, -100.0]]
    """

    kernel: jc.Kernel | None = None
    _: dataclasses.KW_ONLY
    k: int | None = None
    k_predict: int | None = None
    fixed: Mapping[str, ArrayLike] | None = None
    reml: bool = False
    start: str = "data"
    group_columns: Columns = None

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to points (N, D) and values (N,), or (N, T) for T targets. One column is as (N,)."""
        X, groups, y = self._validated(
            X, numeric_targets(y), y_numeric=True, multi_output=True, ensure_min_samples=2
        )
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")  # not sparse
        models = [self._fitted(X, values, groups) for values in y.reshape(len(y), -1).T]
        self.model_ = models if len(models) > 1 else models[0]
        return self

    def predict(self, X: ArrayLike, return_std: bool = False, *, return_cov: bool = False) -> Any:
        """The mean (M,) of the noise-free value at points (M, D), and if asked its uncertainty.

        With several targets, each result has a further last axis (T,).

        Args:
            X: The points.
            return_std: Whether to return the standard deviation (M,) too.
            return_cov: Whether to return the covariance (M, M) too, for up to 20,000 points. It
                and the mean are then from `jaxchol.Model.posterior`, in which the points also
                condition on each other, so both differ a little from those of single points.
        """
        if return_std and return_cov:  # the error's type is that of GaussianProcessRegressor
            raise RuntimeError("Ask for return_std or return_cov, not both.")
        X, groups = self._checked(X)
        if return_cov:
            joints = [each.posterior(X, None, groups, k=self.k_predict) for each in self._models()]
            mean = _by_target([joint.mean for joint in joints])
            return mean, _by_target([joint.covariance() for joint in joints])
        found = [model.predict(X, None, groups, k=self.k_predict) for model in self._models()]
        mean = _by_target([each.mean for each in found])
        return (mean, _by_target([each.variance**0.5 for each in found])) if return_std else mean

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: int | np.random.RandomState | None = 0
    ) -> np.ndarray:
        """Joint draws of the noise-free value: shape (M, n_samples), or (M, T, n_samples).

        They have the mean and covariance of `predict(X, return_cov=True)`, but need no dense
        matrix, so M is not limited.

        Args:
            X: Points, shape (M, D).
            n_samples: How many draws.
            random_state: A seed, a `numpy.random.RandomState`, or None for NumPy's global one.
        """
        (X, groups), count = self._checked(X), checks.count("n_samples", n_samples, least=1)
        generator, draws = check_random_state(random_state), []
        for model in self._models():
            key = jax.random.key(generator.randint(2**31 - 1))
            draws.append(model.posterior(X, None, groups, k=self.k_predict).sample(key, count))
        return _by_target(draws, axis=1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fitted(self, X: ArrayLike, y: np.ndarray, groups: ArrayLike | None) -> jc.Model:
        kernel = jc.Matern() if self.kernel is None else self.kernel
        options: dict[str, Any] = {"fixed": self.fixed, "reml": self.reml, "start": self.start}
        try:
            return jc.fit(kernel, X, y, self.k, groups=groups, progress=False, **options)
        except ValueError as error:
            # Only `fit` knows what counts as constant, and by then it has checked the arguments.
            if not str(error).startswith("y is constant") or groups is not None:
                raise
        return constant_model(kernel, X, y, self.k, options)

    def _checked(self, X: ArrayLike) -> tuple[Any, ...]:
        check_is_fitted(self)
        return self._validated(X)

    def _models(self) -> list[jc.Model]:
        return self.model_ if isinstance(self.model_, list) else [self.model_]


def _by_target(results: list[ArrayLike], axis: int = -1) -> np.ndarray:
    return np.stack(results, axis) if len(results) > 1 else results[0]
