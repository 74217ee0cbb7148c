"""scikit-learn estimators. They need the extra: `pip install "jaxchol[sklearn]"`."""

from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

import jaxchol as jc
from jaxchol._src.inputs.checks import ArrayLike

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'jaxchol.sklearn needs scikit-learn 1.6 or later: pip install "jaxchol[sklearn]".'
    ) from error

__all__ = ["ConditionalNeighborsClassifier", "VecchiaClassifier", "VecchiaRegressor"]


def _time_units(X: ArrayLike) -> dict[int, str]:
    """The unit of each column of dates or durations."""
    if isinstance(X, pd.DataFrame):
        types = [getattr(dtype, "base", dtype) for dtype in X.dtypes]
    else:
        types = [X.dtype] * X.shape[1] if isinstance(X, np.ndarray) and X.ndim == 2 else []
    return {i: np.datetime_data(t)[0] for i, t in enumerate(types) if t.kind in "Mm"}


def _as_numbers(X: ArrayLike, units: dict[int, str]) -> ArrayLike:
    """Times counted in the units of the fit. scikit-learn would count each array in its own."""
    if not (found := _time_units(X)):
        return X
    if found.keys() != units.keys():
        raise ValueError(
            f"X has dates or durations in columns {list(found)}, but had them in {list(units)} in "
            "the fit. Pass both in the same form."
        )
    table = X.copy() if isinstance(X, pd.DataFrame) else np.zeros(X.shape)
    for i, unit in units.items():
        times = X.iloc[:, i].values if isinstance(X, pd.DataFrame) else X[:, i]
        whole = times.astype(f"{times.dtype.kind}8[{unit}]")
        length = (whole + 1).astype(times.dtype) - whole.astype(times.dtype)
        rest = times - whole.astype(times.dtype)
        fraction = rest.astype(np.int64) / np.maximum(length.astype(np.int64), 1)
        counts = np.where(np.isnat(times), np.nan, whole.astype(np.int64) + fraction)
        if isinstance(table, pd.DataFrame):
            table.isetitem(i, counts)
        else:
            table[:, i] = counts
    return table


class VecchiaRegressor(RegressorMixin, BaseEstimator):
    """Gaussian-process regression by `jaxchol.fit`, which estimates a constant mean and the noise.

    Args:
        kernel: A jaxchol kernel; by default `Matern(nu=1.5)`.
        k: Conditioning points for each column in the fit.
        k_predict: Conditioning points for each target.
        fixed: Values to hold, as in `fit`.
        reml: Whether to maximise the restricted likelihood.
        start: Where the search starts, as in `fit`.

    Attributes:
        model_: The fitted `jaxchol.Model`.
    """

    def __init__(
        self,
        kernel: jc.Kernel | None = None,
        *,
        k: int = 20,
        k_predict: int = 40,
        fixed: Mapping[str, ArrayLike] | None = None,
        reml: bool = False,
        start: str = "data",
    ) -> None:
        self.kernel = kernel
        self.k = k
        self.k_predict = k_predict
        self.fixed = fixed
        self.reml = reml
        self.start = start

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to points (N, D) and values (N,)."""
        self._time_units = _time_units(X)
        X = _as_numbers(X, self._time_units)
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        kernel = jc.Matern() if self.kernel is None else self.kernel
        self.model_ = jc.fit(
            kernel, X, y, self.k, fixed=self.fixed, reml=self.reml, start=self.start, progress=False
        )
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The mean (M,), and if asked the standard deviation (M,) of the noise-free value."""
        check_is_fitted(self)
        X = validate_data(self, _as_numbers(X, self._time_units), dtype=np.float64, reset=False)
        mean, variance = self.model_.predict(X, k=self.k_predict)
        return (mean, np.sqrt(variance)) if return_std else mean


class VecchiaClassifier(ClassifierMixin, BaseEstimator):
    """Gaussian-process classification by `jaxchol.fit`, with probabilities.

    With more than two classes, each is fitted against the rest.

    Args:
        kernel: A jaxchol kernel; by default `Matern(nu=1.5)`.
        link: "logit" or "probit".
        k: Conditioning points for each column in the fit.
        k_predict: Conditioning points for each target.
        fixed: Values to hold, as in `fit`.
        start: Where the search starts, as in `fit`.

    Attributes:
        classes_: The labels, sorted.
        models_: The fitted `jaxchol.Model` of each class, or for two classes that of the second.
    """

    def __init__(
        self,
        kernel: jc.Kernel | None = None,
        *,
        link: str = "logit",
        k: int = 20,
        k_predict: int = 40,
        fixed: Mapping[str, ArrayLike] | None = None,
        start: str = "data",
    ) -> None:
        self.kernel = kernel
        self.link = link
        self.k = k
        self.k_predict = k_predict
        self.fixed = fixed
        self.start = start

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to points (N, D) and their labels (N,)."""
        self._time_units = _time_units(X)
        X = _as_numbers(X, self._time_units)
        X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}. Pass two or more.")
        kernel = jc.Matern() if self.kernel is None else self.kernel
        options: dict[str, Any] = {"fixed": self.fixed, "start": self.start, "progress": False}
        self.models_ = [
            jc.fit(
                kernel, X, y == label, self.k, family=jc.families.Bernoulli(self.link), **options
            )
            for label in self.classes_[int(len(self.classes_) == 2) :]
        ]
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probability of each class, shape (M, classes), with the field integrated out."""
        check_is_fitted(self)
        X = validate_data(self, _as_numbers(X, self._time_units), dtype=np.float64, reset=False)
        odds = np.column_stack([m.predict_response(X, k=self.k_predict).mean for m in self.models_])
        if len(self.models_) == 1:
            return np.hstack([1 - odds, odds]).clip(0, 1)
        return odds / odds.sum(axis=1, keepdims=True)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable labels, shape (M,)."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


class ConditionalNeighborsClassifier(ClassifierMixin, BaseEstimator):
    """A vote among k points chosen by conditional selection, not distance: `jaxchol.classify`.

    Args:
        kernel: A jaxchol kernel. By default it is `Matern(nu=1.5)`, with the root mean squared
            distance of the points from their centre as its lengthscale.
        k: Points that vote.
        noise: A variance. The default lets rows repeat.
        candidates: How many nearest points to choose among; by default 3 k.

    Attributes:
        classes_: The labels, sorted.
        kernel_: The kernel in use.
    """

    def __init__(
        self,
        kernel: jc.Kernel | None = None,
        *,
        k: int = 5,
        noise: float = 1e-6,
        candidates: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.k = k
        self.noise = noise
        self.candidates = candidates

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Keep the points (N, D) and their labels (N,)."""
        self._time_units = _time_units(X)
        X = _as_numbers(X, self._time_units)
        self._points, y = validate_data(self, X, y, dtype=np.float64, copy=True)
        check_classification_targets(y)
        self.classes_, self._codes = np.unique(y, return_inverse=True)
        spread = np.sqrt(self._points.var(axis=0).sum()) or 1.0
        self.kernel_ = jc.Matern(lengthscale=spread) if self.kernel is None else self.kernel
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The labels, shape (M,)."""
        check_is_fitted(self)
        X = validate_data(self, _as_numbers(X, self._time_units), dtype=np.float64, reset=False)
        arguments = self.kernel_, self._points, self._codes, X, self.k, self.noise
        with jax.enable_x64(True):
            return self.classes_[jc.classify(*arguments, candidates=self.candidates)]
