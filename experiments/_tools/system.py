"""The linear system of the conjugate-gradient experiments."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

import jaxchol as jc
from experiments._running.base import Count, Fraction
from experiments._tools import dense
from experiments._tools.methods import Comparison
from experiments._tools.points import uniform
from experiments._tools.timing import Timed, timed


@dataclasses.dataclass(frozen=True, kw_only=True)
class Preconditioning(Comparison):
    dimensions: Count = 3
    tolerance: Fraction = 1e-12
    max_iterations: Count = 1000


@dataclasses.dataclass(frozen=True)
class System:
    """K v = b on n uniform points, where the solution is standard normal and K is held dense."""

    settings: Preconditioning
    n: int

    @functools.cached_property
    def x(self) -> np.ndarray:
        return uniform(self.n, self.settings.dimensions, self.settings.seed)

    @functools.cached_property
    def order(self) -> Timed[jc.Ordering]:
        return timed(lambda: jc.maximin(self.x, self.settings.p))

    @functools.cached_property
    def matrix(self) -> Array:
        return jax.device_put(dense.covariance(self.settings.kernel, self.x))

    @functools.cached_property
    def solution(self) -> np.ndarray:
        return np.random.default_rng([self.settings.seed, self.n, 1]).normal(size=self.n)

    def solve(self, factor: jc.Factor) -> Timed[jc.Solution]:
        b, limit = np.asarray(self.matrix) @ self.solution, self.settings.max_iterations
        solve = functools.partial(_solve, self.matrix, b, factor, limit=limit)
        return timed(lambda: solve(self.settings.tolerance), warm_up=lambda: solve(1.0))


@functools.partial(jax.jit, static_argnames="limit")
def _solve(matrix: Array, b: Array, factor: jc.Factor, rtol: float, limit: int) -> jc.Solution:
    return jc.conjugate_gradient(matrix.dot, b, factor.solve, rtol=rtol, max_iterations=limit)
