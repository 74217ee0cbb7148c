"""Classify handwritten digits by nearest neighbours and by conditional selection."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Positive, Row, Stop
from experiments._tools.data import read_mnist
from experiments._tools.plots import Axis, chart
from experiments._tools.timing import timed_once

Method = Literal["k-NN", "conditional k-NN"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("ks", "methods")

    methods: tuple[Method, ...]
    ks: tuple[Count, ...]
    training: Count
    testing: Count
    repeats: Count
    nu: Positive
    lengthscale: Positive

    def cases(self) -> Iterator[Case]:
        if self.training + self.testing > (count := len(self._digits[1])):
            raise Stop(f"training and testing must add up to at most {count} images.")
        for k, method in itertools.product(self.ks, self.methods):
            yield Case({"k": k, "method": method}, functools.partial(self._measure, k, method))

    @functools.cached_property
    def _digits(self) -> tuple[np.ndarray, np.ndarray]:
        return read_mnist()

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        """Between all images, worked out once: every split and both methods read from it."""
        products = self._digits[0] @ self._digits[0].T
        squares = np.diag(products)
        distances = np.sqrt(squares[:, None] + squares - 2 * products)  # exact, for whole numbers
        kernel = jc.Matern(nu=self.nu, lengthscale=self.lengthscale)
        return np.asarray(kernel([0.0], distances.ravel())).reshape(distances.shape)

    def _measure(self, k: int, method: Method) -> Row:
        labels, pick = self._digits[1], nearest if method == "k-NN" else selected
        rng = np.random.default_rng(self.seed)  # every row sees the same splits
        accuracies, runs = [], []
        for _ in range(self.repeats):
            split = rng.choice(len(labels), self.training + self.testing, replace=False)
            covariance = self._covariance[np.ix_(split, split)]
            runs.append(timed_once(functools.partial(pick, covariance, self.training, k)))
            guesses = vote(labels[split], np.asarray(runs[-1].value))
            accuracies.append(100 * np.mean(guesses == labels[split[self.training :]]))
        return {
            "accuracy": np.mean(accuracies),
            "standard_error": np.std(accuracies) / max(self.repeats - 1, 1) ** 0.5,
            "seconds": np.median([run.seconds for run in runs]),
            "compile_seconds": sum(run.compile_seconds for run in runs),
            "accuracies": accuracies,
        }

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        k, accuracy = Axis("k", "k", "linear"), Axis("accuracy", "accuracy (%)", "linear")
        seconds = Axis("seconds", f"seconds to pick for {self.testing} images", "linear")
        return {"mnist": chart(table, [(k, accuracy), (k, seconds)])}


def nearest(covariance: np.ndarray, n: int, k: int) -> np.ndarray:
    """For each point after the first n, the k nearest of those n."""
    return np.argsort(-covariance[n:, :n], axis=1)[:, :k]


@functools.partial(jax.jit, static_argnums=(1, 2))
def selected(covariance: Array, n: int, k: int) -> Array:
    """For each point after the first n, the k of those n that conditional selection picks."""
    kernel, points = jc.MatrixKernel(covariance), jnp.arange(len(covariance), dtype=float)
    return jax.lax.map(lambda target: jc.select(kernel, points[:n], target, k).indices, points[n:])


def vote(labels: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """The commonest label in each row of picks. As in `jc.classify`, the first one wins a tie."""
    votes = labels[picks]
    counts = ((votes[:, :, None] == votes[:, None]) & (picks[:, None] >= 0)).sum(axis=2)
    return votes[np.arange(len(votes)), counts.argmax(axis=1)]
