"""The linear system of the conjugate-gradient experiments."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

import jaxchol as jc
from experiments._running.base import Count, Fraction
from experiments._tools.methods import Comparison, Patterns
from experiments._tools.norms import Product
from experiments._tools.points import uniform


@dataclasses.dataclass(frozen=True, kw_only=True)
class Preconditioning(Comparison):
    dimensions: Count = 3
    tolerance: Fraction = 1e-12
    max_iterations: Count = 1000


class Progress(NamedTuple):
    """Relative to their first values, from the start to the last iteration."""

    errors: np.ndarray
    residuals: np.ndarray
    converged: bool

    @property
    def iterations(self) -> int:
        return len(self.errors) - 1


class System:
    """K v = b on n uniform points, where the solution is standard normal."""

    def __init__(self, settings: Preconditioning, n: int) -> None:
        self.n, self._settings = n, settings
        self._x = uniform(n, settings.dimensions, settings.seed)
        self._solution = np.random.default_rng([settings.seed, n, 1]).normal(size=n)
        self.patterns = Patterns(settings, self._x)

    def product(self, v: np.ndarray) -> np.ndarray:
        """K v, as precisely as the system is to be solved."""
        kernel, tolerance = self._settings.kernel, self._settings.tolerance
        return np.array(jc.kernel_matvec(kernel, self._x, v, tolerance=tolerance))

    def solve(self, preconditioner: Product) -> Progress:
        """By SciPy's solver, whose callback gives the error of each iterate."""
        b, settings = self.product(self._solution), self._settings
        errors, residuals = [norm(self._solution)], []

        def precondition(residual: np.ndarray) -> np.ndarray:
            residuals.append(norm(residual))
            return preconditioner(residual)

        shape = self.n, self.n
        with threadpool_limits(1, "blas"):  # whose idle threads would spin against the product's
            found, unconverged = cg(
                LinearOperator(shape, self.product, dtype=float),
                b,
                rtol=settings.tolerance,
                maxiter=settings.max_iterations,
                M=LinearOperator(shape, precondition, dtype=float),
                callback=lambda v: errors.append(norm(v - self._solution)),
            )
        residuals.append(norm(b - self.product(found)))
        return Progress(
            np.divide(errors, errors[0]), np.divide(residuals, residuals[0]), not unconverged
        )


def preconditioner(factor: jc.Factor) -> Product:
    """v -> L L' v without `Factor`'s padding, so that every method pays the same for a nonzero."""
    root = factor.to_scipy()
    root.indices = np.asarray(factor.order, root.indices.dtype)[root.indices]
    return lambda v: root @ (root.T @ v)
