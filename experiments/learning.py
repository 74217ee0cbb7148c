"""How close Vecchia estimates of the hyperparameters come to the exact maximum-likelihood ones."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure
from scipy import optimize

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Positive, Row
from experiments._tools import dense
from experiments._tools.plots import Axis, chart
from experiments._tools.points import uniform

Method = Literal["k-NN", "select", "select pruned"]

_PARAMETERS = "variance", "lengthscale", "noise"
_SEARCH_RADIUS = 8  # in logs, around the start


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("ks", "methods")

    methods: tuple[Method, ...]
    ks: tuple[Count, ...]
    size: Count
    realisations: Count
    nu: Positive
    variance: Positive
    lengthscale: Positive
    noise: Positive

    def cases(self) -> Iterator[Case]:
        dense.require_memory(self.size, 10, "size")
        for k, method in itertools.product(self.ks, self.methods):
            yield Case({"k": k, "method": method}, functools.partial(self._measure, k, method))

    @functools.cached_property
    def _x(self) -> np.ndarray:
        return uniform(self.size, 2, self.seed)

    @functools.cached_property
    def _truth(self) -> np.ndarray:
        return np.log([getattr(self, name) for name in _PARAMETERS])

    @functools.cached_property
    def _ys(self) -> np.ndarray:
        white = np.random.default_rng([self.seed, 1]).normal(size=(self.realisations, self.size))
        return white @ self._root(self._truth).T

    @functools.cached_property
    def _exact(self) -> np.ndarray:
        """The exact estimates, in logs: (realisations, 3)."""
        return np.array([_maximise(self._exact_slope, self._truth, y) for y in self._ys])

    def _root(self, logs: np.ndarray) -> np.ndarray:
        kernel, noise = _model(self.nu, logs)
        return dense.cholesky(kernel, self._x, float(noise))

    def _exact_slope(self, logs: np.ndarray, y: np.ndarray) -> tuple[float, Array]:
        root = self._root(logs)
        precision = dense.inverse(root)
        weights = precision @ y
        by_covariance = (np.outer(weights, weights) - precision) / 2
        return dense.log_likelihood(root, y), _pull_back(logs, self.nu, self._x, by_covariance)

    def _estimate(self, y: np.ndarray, k: int, method: Method) -> np.ndarray:
        """Selection uses the nearest neighbours' estimate, as it cannot know the truth."""

        def fit(start: np.ndarray, pattern: jc.Pattern) -> np.ndarray:
            return _maximise(_vecchia_slope, start, self.nu, self._x, y, pattern)

        rough = fit(self._truth, jc.knn_pattern(self._x, k))
        if method == "k-NN":
            return rough
        kernel, noise = _model(self.nu, rough)
        return fit(rough, jc.select_pattern(kernel, self._x, k, noise, prune=method != "select"))

    def _measure(self, k: int, method: Method) -> Row:
        estimates = np.array([self._estimate(y, k, method) for y in self._ys])
        errors, spreads = (_rms(self._exact - other) for other in (estimates, self._truth))
        lost = [
            dense.log_likelihood(self._root(exact), y) - dense.log_likelihood(self._root(found), y)
            for y, exact, found in zip(self._ys, self._exact, estimates, strict=True)
        ]
        return (
            {f"{name}_error": error for name, error in zip(_PARAMETERS, errors, strict=True)}
            | {"likelihood_lost": np.mean(lost)}
            | {f"exact_{name}_spread": rms for name, rms in zip(_PARAMETERS, spreads, strict=True)}
        )

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        errors = [Axis(f"{name}_error", f"RMS error of log {name}") for name in _PARAMETERS]
        errors.append(Axis("likelihood_lost", "exact log-likelihood lost"))
        return {"learning": chart(table, [(Axis("k", "k"), error) for error in errors])}


def _rms(differences: np.ndarray) -> np.ndarray:
    return np.sqrt((differences**2).mean(axis=0))


def _model(nu: float, logs: Array | np.ndarray) -> tuple[jc.Matern, Array]:
    variance, lengthscale, noise = jnp.exp(logs)
    return jc.Matern(nu=nu, lengthscale=lengthscale, variance=variance), noise


@functools.partial(jax.jit, static_argnums=1)
@jax.value_and_grad
def _vecchia_slope(logs: Array, nu: float, x: Array, y: Array, pattern: jc.Pattern) -> Array:
    kernel, noise = _model(nu, logs)
    return jc.log_likelihood(kernel, x, y, pattern, noise)


@functools.partial(jax.jit, static_argnums=1)
@jax.grad
def _pull_back(logs: Array, nu: float, x: Array, by_covariance: Array) -> Array:
    """From a gradient by the covariance matrix to one by the parameters."""
    kernel, noise = _model(nu, logs)
    return (kernel(x) * by_covariance).sum() + noise * jnp.trace(by_covariance)


def _maximise(value_and_slope: Callable, start: np.ndarray, *arguments: object) -> np.ndarray:
    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = value_and_slope(logs, *arguments)
        return -float(value), -np.asarray(slope)

    bounds = optimize.Bounds(start - _SEARCH_RADIUS, start + _SEARCH_RADIUS)
    options = {"ftol": 1e-12, "gtol": 1e-3}
    best = optimize.minimize(loss, start, jac=True, bounds=bounds, options=options)
    if not best.success or not np.isfinite(best.fun):
        raise ValueError(f"The optimiser stopped short: {best.message}")
    return best.x
