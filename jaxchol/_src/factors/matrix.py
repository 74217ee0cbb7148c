"""Sparse factors of a matrix that comes with no coordinates."""

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.padding import array_library, as_jax, inverse
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.factor import Factor
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.field import Field
from jaxchol._src.kernels.matrix import MatrixKernel
from jaxchol._src.patterns.allocation import Thinning
from jaxchol._src.patterns.geometric import permutation
from jaxchol._src.patterns.pattern import Pattern, lone_block
from jaxchol._src.patterns.thin import keep_in_each


def factor_matrix(
    matrix: ArrayLike,
    k: int,
    *,
    order: ArrayLike | None = None,
    prune: bool = True,
    rule: str = "conditional",
    mesh: Mesh | None = None,
) -> Factor:
    r"""A sparse $L$ with $L L^\top$ near the matrix's inverse, selected among all later rows.

    It takes $O(N^2 k^2)$. For fewer candidates, use `thin` with a `MatrixKernel` and a
    `custom_pattern`.

    Args:
        matrix: Symmetric and positive definite, shape (N, N).
        k: Nonzeros below the diagonal in each column.
        order: The elimination order, a permutation (N,); by default the matrix's own.
        prune: Whether conditional selection picks too many rows, then drops the least useful.
        rule: "conditional", or the baseline "correlation".
        mesh: Devices to spread the columns over; by default all local ones.

    A sparse factor is recovered from its dense covariance:

    >>> true = 2 * np.eye(6) + np.eye(6, k=-2)
    >>> found = jc.factor_matrix(np.linalg.inv(true @ true.T), k=1)
    >>> bool(np.allclose(found.to_scipy().toarray(), true))
    True
    """
    kernel = MatrixKernel(matrix)
    n = len(kernel.matrix)
    x = np.arange(n, dtype=kernel.matrix.dtype)[:, None]
    order = permutation(np.arange(n) if order is None else order, x)
    later = np.arange(n)[:, None] + np.roll(np.arange(n), -1)  # the column's own place comes last
    library = array_library(order)
    rows = library.where(later < n, library.asarray(order)[later % n], -1).astype(np.int32)
    everything = as_jax(Pattern(order, inverse(order), (lone_block(rows),)))
    checks.choice("rule", rule, "conditional", "correlation")
    field = Field(checked(kernel, x), x, np.zeros((), x.dtype))
    how = Thinning(pruning=prune and rule == "conditional", correlation=rule == "correlation")
    pattern = keep_in_each(field, everything, checks.count("k", k), how, mesh)
    return Factor(columns_of(field, pattern._blocks, pattern.order, mesh))
