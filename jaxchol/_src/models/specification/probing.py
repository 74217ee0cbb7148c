"""Find out how a parameter of the user's own code acts: in what unit, and whether it has a sign."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.closures import closed
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.families.base import Family
from jaxchol._src.kernels.base import Kernel, covariance_matrix
from jaxchol._src.models.specification.specification import Specification

_ROWS = 32
_MOVES = 2.0 ** np.arange(-32, 32)  # as multiples of the start
_CLEAR_CHANGE = 0.5  # of a covariance or a log-density, relative to its size
_MOST_ENTRIES = 64  # in all; with more, an array's entries share one unit


class Probed(NamedTuple):
    unit: np.ndarray  # for each entry, twice the least move that changes the model clearly
    is_signed: bool


class Probe:
    """The covariances and log-densities of a few rows, near and far, as the parameters change."""

    def __init__(
        self, model: Specification, start: list, joined: Callable[[list], tuple[Kernel, Family]]
    ) -> None:
        """`joined` makes the kernel and the family from leaves like those of `start`."""
        x, n = model.points, len(model.points)
        by_distance = np.argsort(((x - x[0]) ** 2).sum(axis=1))
        rows = by_distance[np.geomspace(1, n, _ROWS).round().astype(int) - 1]
        y, known = model.data.y.reshape(n, -1)[rows, 0], np.broadcast_to(model.family_data, n)[rows]

        def respond(_: None, leaves: list) -> tuple[Array, Array]:
            (kernel, family), densities = joined(leaves), jnp.zeros(_ROWS)
            if not model.is_gaussian:
                log = lambda y, eta, known: family._with_known(known).log_density(y, eta)  # noqa: E731
                densities = jax.vmap(log)(y, np.linspace(-1, 1, _ROWS), known)
            return covariance_matrix(kernel._checked(x[:1]), x[rows], x[rows]), densities

        self._start, self._respond = start, closed(respond, None, start)
        matrices, densities = self._at(0, start[0][None])
        self._sds = np.sqrt(np.abs(np.diag(matrices[0]))) + np.finfo(float).tiny ** 0.25
        self._usual = matrices, densities

    def of(self, leaf: int) -> Probed:
        """A parameter that starts positive is signed if it gives another valid model below zero.

        So a variance is not, and nor is a length or a standard deviation that is only squared.
        """
        start, unit = self._start[leaf], np.eye(1, self._start[leaf].size)[0]
        if sum(each.size for each in self._start) <= _MOST_ENTRIES:
            directions = np.eye(start.size)
        else:
            directions = np.random.default_rng(0).choice([-1.0, 1.0], (1, start.size))
        reaches = np.resize([self._reach(leaf, each) for each in directions], start.shape)
        firsts = np.array([[-reaches.flat[0]], [-start.flat[0]]])
        matrices, densities = below = self._at(leaf, np.where(unit, firsts, start.ravel()))
        with np.errstate(all="ignore"):
            correlations = matrices / np.outer(self._sds, self._sds)
        is_valid = np.isfinite(correlations).all() and np.isfinite(densities).all()
        is_valid = is_valid and np.linalg.eigvalsh(correlations).min() > -1e-8
        has_sign = is_valid and self._changes(*below)[1] > 1e-12
        return Probed(2 * reaches, bool(has_sign or (start <= 0).any()))

    def _reach(self, leaf: int, direction: np.ndarray) -> float:
        start = self._start[leaf].ravel()
        size = np.abs(start * direction).max() or 1.0
        steps = size * _MOVES[:, None] * direction
        up, down = (self._changes(*self._at(leaf, start + each)) for each in (steps, -steps))
        is_clear = ~(np.maximum(up, down) < _CLEAR_CHANGE)  # which NaN is too
        return size * _MOVES[is_clear.argmax()] if is_clear.any() else size

    def _changes(self, matrices: np.ndarray, densities: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            of_kernel = np.abs(matrices - self._usual[0]) / np.outer(self._sds, self._sds)
            of_family = np.abs(densities - self._usual[1]) / (1 + np.abs(self._usual[1]))
        return np.maximum(of_kernel.max(axis=(1, 2)), of_family.max(axis=1))

    def _at(self, leaf: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With each of these values for one leaf. All calls share one compiled shape."""
        batch = [np.resize(each, (len(_MOVES), *each.shape)) for each in self._start]
        batch[leaf] = np.resize(values, batch[leaf].shape)
        matrices, densities = jax.device_get(_for_each(self._respond, batch))
        return matrices[: len(values)], densities[: len(values)]


@compiled()
def _for_each(function: Callable, batch: list) -> tuple[Array, Array]:
    return jax.lax.map(function, batch)
