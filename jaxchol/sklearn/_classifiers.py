"""Classification by a latent field, and by a vote among selected points."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

import jaxchol as jc
from jaxchol._src.inputs.arrays import ArrayLike, unmasked
from jaxchol.sklearn._tables import Columns, TableMixin


@dataclasses.dataclass(eq=False, repr=False)
class VecchiaClassifier(ClassifierMixin, TableMixin, BaseEstimator):
    """Gaussian-process classification by `jaxchol.fit`, with probabilities.

    With more than two classes, each is fitted against the rest.

    Args:
        kernel: A jaxchol kernel; by default `Matern(nu=1.5)`.
        link: "logit" or "probit".
        k: Conditioning points for each column in the fit; by default `jaxchol.fit` chooses.
        k_predict: Conditioning points for each target; likewise.
        fixed: Values to hold, as in `fit`.
        start: Where the search starts, as in `fit`.
        group_columns: The names, positions or mask of the columns of X that label groups. Each
            level gets a random intercept, and the kernel reads the other columns.

    Attributes:
        classes_: The labels, sorted.
        models_: The fitted `jaxchol.Model` of each class, or for two classes that of the second.

    >>> x = np.linspace(0, 6, 200)[:, None]
    >>> labels = np.where(np.sin(x[:, 0]) > 0, "wet", "dry")
    >>> VecchiaClassifier().fit(x, labels).predict([[1.5], [4.5]]).tolist()
    ['wet', 'dry']
    """

    kernel: jc.Kernel | None = None
    _: dataclasses.KW_ONLY
    link: str = "logit"
    k: int | None = None
    k_predict: int | None = None
    fixed: Mapping[str, ArrayLike] | None = None
    start: str = "data"
    group_columns: Columns = None

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit to points (N, D) and their labels (N,)."""
        X, groups, y = self._validated(X, unmasked(y), ensure_min_samples=2)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}. Pass two or more.")
        kernel = jc.Matern() if self.kernel is None else self.kernel
        options: dict[str, Any] = {"fixed": self.fixed, "start": self.start, "progress": False}
        options |= {"groups": groups, "family": jc.families.Bernoulli(self.link)}
        labels = self.classes_[int(len(self.classes_) == 2) :]
        self.models_ = [jc.fit(kernel, X, y == label, self.k, **options) for label in labels]
        return self

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The probability of each class, shape (M, classes), with the field integrated out."""
        check_is_fitted(self)
        X, groups = self._validated(X)
        responses = (m.predict_response(X, groups=groups, k=self.k_predict) for m in self.models_)
        odds = np.column_stack([response.mean for response in responses])
        if len(self.models_) == 1:
            return np.hstack([1 - odds, odds]).clip(0, 1)
        return odds / odds.sum(axis=1, keepdims=True)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable labels, shape (M,)."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


@dataclasses.dataclass(eq=False, repr=False)
class ConditionalNeighborsClassifier(ClassifierMixin, TableMixin, BaseEstimator):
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

    >>> x = np.linspace(0, 6, 200)[:, None]
    >>> labels = np.where(np.sin(x[:, 0]) > 0, "wet", "dry")
    >>> ConditionalNeighborsClassifier().fit(x, labels).predict([[1.5], [4.5]]).tolist()
    ['wet', 'dry']
    """

    kernel: jc.Kernel | None = None
    _: dataclasses.KW_ONLY
    k: int = 5
    noise: float = 1e-6
    candidates: int | None = None

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Keep the points (N, D) and their labels (N,)."""
        X, _, y = self._validated(X, unmasked(y))
        self._points = np.asarray(X)
        check_classification_targets(y)
        self.classes_, self._codes = np.unique(y, return_inverse=True)
        spread = np.sqrt(self._points.var(axis=0).sum()) or 1.0
        self.kernel_ = jc.Matern(lengthscale=spread) if self.kernel is None else self.kernel
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The labels, shape (M,)."""
        check_is_fitted(self)
        X, _ = self._validated(X)
        arguments = self.kernel_, self._points, self._codes, X, self.k, self.noise
        with jax.enable_x64(True):
            return self.classes_[jc.classify(*arguments, candidates=self.candidates)]
