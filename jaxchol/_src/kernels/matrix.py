"""An explicit matrix as a kernel."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel


class MatrixKernel(Kernel):
    """A positive-definite matrix (N, N) as a kernel, whose points are the indices `arange(N)`.

    >>> jc.MatrixKernel([[2.0, 1.0], [1.0, 3.0]])([1], [0, 1]).tolist()
    [[1.0, 3.0]]
    """

    matrix: ArrayLike

    def __post_init__(self) -> None:
        vars(self)["matrix"] = checks.covariance("matrix", self.matrix)

    def evaluate(self, a: Array, b: Array) -> Array:
        row, column = a[0].astype(jnp.int32), b[0].astype(jnp.int32)
        return jnp.asarray(self.matrix).at[row, column].get(mode="fill")

    def _checked(self, x: ArrayLike) -> Self:
        if x.shape[1] != 1:
            raise ValueError(f"A MatrixKernel's points are indices, shape (N,), not {x.shape}.")
        if not checks.is_traced(x):
            host, n = np.asarray(x)[:, 0], len(self.matrix)
            bad = ~np.isin(host, np.arange(n))
            checks.refuse("x", host, bad, "must index the matrix", f"Pass arange({n}).")
        return self
