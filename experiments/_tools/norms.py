"""Norms of operators that are known only by their products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, svds

Product = Callable[[np.ndarray], np.ndarray]  # of a matrix with v, of shape (n,) or (n, r)

_BLOCK = 8  # vectors


class Norms(NamedTuple):
    frobenius: float
    operator: float


def symmetric_norms(n: int, apply: Product, seed: int) -> Norms:
    """Estimates for a symmetric operator (n, n) whose greatest eigenvalues dominate.

    Both are exact on a block Krylov space. Outside it, random probes estimate the Frobenius
    norm, as in Hutch++.
    """
    start, probes = np.random.default_rng([seed, n, 3]).normal(size=(2, n, _BLOCK))
    sketch = apply(start)
    first = _orthonormal(sketch)
    image = apply(first)
    basis = _orthonormal(np.hstack([sketch, image]))  # it begins with `first`
    image = np.hstack([image, apply(basis[:, _BLOCK:])]) if n > _BLOCK else image
    rest = apply(probes - basis @ (basis.T @ probes))
    frobenius = np.sqrt((image**2).sum() + (rest**2).sum() / _BLOCK)
    return Norms(frobenius, linalg.svdvals(image)[0])


def operator_norm(n: int, apply: Product, apply_transposed: Product) -> float:
    """The greatest singular value of an operator (n, n), to about two digits."""
    operator = LinearOperator((n, n), apply, apply_transposed, dtype=float)
    return svds(operator, 1, ncv=4, tol=0.2, return_singular_vectors=False, rng=0)[0]


def _orthonormal(vectors: np.ndarray) -> np.ndarray:
    return linalg.qr(vectors, mode="economic")[0]
