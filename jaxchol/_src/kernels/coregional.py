"""Several correlated outputs."""

import contextlib
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.padding import array_library
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, OnFeatures, Outputs
from jaxchol._src.kernels.wrapper import Numbered, parameter

_MOST_WRITTEN_OUT = 5  # outputs; for more, a look-up is faster than a choice among all entries


class Coregional(Numbered, OnFeatures):
    """`B[i, j] * kernel(a, b)`, where the last column of x numbers the outputs i and j from 0.

    B[i, j] is `correlation[i, j]` times the ratios of i and j, so `kernel` is the covariance of
    output 0. A sum of these kernels is the linear model of coregionalisation.

    Args:
        kernel: The covariance in the other columns.
        outputs: How many there are, at least 2.
        ratios: The standard deviations of outputs 1 onwards over that of output 0, (outputs - 1,).
        correlation: A positive-definite matrix (outputs, outputs). By default 0.5 between any
            two, since a pattern that is selected at 0 joins no outputs, and could never learn it.
        mixing: In its place, what is stored and estimated: the entries below the diagonal, row by
            row, of a unit triangle whose rows, scaled to length 1, are its Cholesky factor.

    >>> kernel = jc.Coregional(jc.Matern(), 2, ratios=[10.0], correlation=[[1, 0.8], [0.8, 1]])
    >>> kernel([[0.0, 0], [0.0, 1]]).round(6).tolist()
    [[1.0, 8.0], [8.0, 100.0]]
    """

    outputs: int
    ratios: ArrayLike
    mixing: ArrayLike

    _positive: ClassVar[tuple[str, ...]] = ("ratios",)
    _signed: ClassVar[tuple[str, ...]] = ("mixing",)

    _static = ("outputs",)

    def __init__(
        self,
        kernel: Kernel,
        outputs: int,
        *,
        ratios: ArrayLike = None,
        correlation: ArrayLike = None,
        mixing: ArrayLike = None,
    ) -> None:
        outputs = checks.count("outputs", outputs, least=2)
        if mixing is None:
            mixing = _mixing_of(correlation, outputs)
        elif correlation is not None:
            raise ValueError("Give Coregional either correlation or mixing, but not both.")
        ratios = np.ones(outputs - 1) if ratios is None else parameter("ratios", ratios)
        vars(self).update(kernel=kernel, outputs=outputs, ratios=ratios)
        vars(self)["mixing"] = parameter("mixing", mixing)
        for name, size in ("ratios", outputs - 1), ("mixing", outputs * (outputs - 1) // 2):
            if (shape := np.shape(getattr(self, name))) != (size,):
                raise ValueError(
                    f"For {outputs} outputs, {name} must have shape ({size},), but has {shape}."
                )
        self.__post_init__()

    @property
    def correlation(self) -> ArrayLike:
        """Between the outputs at one site, shape (outputs, outputs)."""
        xp, places = array_library(self.mixing), np.zeros((self.outputs,) * 2, np.int32)
        places[np.tril_indices(self.outputs, -1)] = np.arange(len(self.mixing))
        mixing = xp.asarray(self.mixing)
        root = xp.tril(mixing[places], -1) + np.eye(self.outputs, dtype=mixing.dtype)
        root = root / xp.linalg.norm(root, axis=1, keepdims=True)
        return (root[:, None] * root[None]).sum(axis=2)

    def _count(self, columns: int) -> int:
        return self.outputs

    def _outputs(self, columns: int) -> Outputs:
        return Outputs(self.outputs, are_slopes=False)

    def _lifted(self, x: Array) -> tuple[Kernel, Array]:
        kernel, features = self.kernel._lifted(x[:, :-1])
        features = self._guarded(features, x)
        scales = jnp.pad(self.ratios, (1, 0), constant_values=1)
        matrix = jnp.outer(scales, scales) * self.correlation
        if self.outputs > _MOST_WRITTEN_OUT:
            return _LookedUp(kernel, matrix), features
        pairs = zip(*np.tril_indices(self.outputs), strict=True)
        entries = {int(i**3 + j**3): matrix[i, j] for i, j in pairs if i}
        return _WrittenOut(kernel, entries), jnp.hstack([features[:, :-1], features[:, -1:] ** 3])

    def _started(self, x: ArrayLike, reach: float, variance: ArrayLike) -> Self:
        variances = np.broadcast_to(variance, self.outputs)
        kernel = self.kernel._started(x[:, :-1], reach, float(variances[0]))
        ratios = np.sqrt(variances[1:] / variances[0])
        return self._replace(kernel=kernel, ratios=ratios, mixing=_mixing_of(None, self.outputs))


class _WrittenOut(Kernel):
    """The last feature is the cube of the output's number, so that a sum names a pair."""

    kernel: Kernel
    entries: dict[int, Array]  # but for the first, which is 1 and needs no gradient

    def evaluate(self, a: Array, b: Array) -> Array:
        # A product with a mask keeps its vectors in a gradient, and `where` does not.
        code = a[-1] + b[-1]
        choices = (c * (code == pair).astype(a.dtype) for pair, c in self.entries.items())
        return self.kernel.evaluate(a[:-1], b[:-1]) * sum(choices, (code == 0).astype(a.dtype))


class _LookedUp(Kernel):
    kernel: Kernel
    matrix: Array

    def evaluate(self, a: Array, b: Array) -> Array:
        entry = self.matrix.at[a[-1].astype(jnp.int32), b[-1].astype(jnp.int32)].get(mode="clip")
        return self.kernel.evaluate(a[:-1], b[:-1]) * entry


def _mixing_of(correlation: ArrayLike, outputs: int) -> ArrayLike:
    if correlation is None:
        correlation = (1 + np.eye(outputs)) / 2
    with contextlib.nullcontext() if checks.is_traced(correlation) else jax.enable_x64(True):
        matrix = checks.covariance("correlation", correlation)
    if matrix.shape != (outputs, outputs):
        raise ValueError(
            f"correlation must have shape ({outputs}, {outputs}), but has shape {matrix.shape}."
        )
    xp = array_library(matrix)
    if xp is np and not np.allclose(np.diag(matrix), 1):
        raise ValueError("correlation must have ones on its diagonal. The scales go in ratios.")
    root = xp.linalg.cholesky(matrix)
    return (root / xp.diag(root)[:, None])[np.tril_indices(outputs, -1)]
