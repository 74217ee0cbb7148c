"""The sparse inverse Cholesky factor, of a kernel or of a matrix that has no coordinates."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.padding import array_library, as_jax, inverse
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.backend.records import pytree
from jaxchol._src.factors import triangular
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.low_rank import LowRank, low_rank
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field
from jaxchol._src.kernels.matrix import MatrixKernel
from jaxchol._src.patterns.allocation import Thinning
from jaxchol._src.patterns.geometric import permutation
from jaxchol._src.patterns.pattern import Pattern, check_pattern, lone_block, refuse_shared
from jaxchol._src.patterns.thin import keep_in_each

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


@pytree
class Factor(KeepsPrecision):
    r"""A sparse $L$ with $L L^\top \approx K^{-1}$, where $K$ includes the noise. See `factor`.

    Methods take and return arrays of shape (N,) or (N, r) in the caller's row order. With shared
    points, $L$ is a sparse triangle times the identity plus a matrix of low rank. All methods then
    hold for that product, but it cannot be exported as a sparse matrix.

    >>> x = np.linspace(0, 6, 200)
    >>> L = jc.factor(jc.Matern(), x, jc.select_pattern(jc.Matern(), x, k=20), noise=0.1)
    >>> y = L.sample(jax.random.key(0))
    >>> bool(np.allclose(L.unwhiten(L.whiten(y)), y))
    True
    """

    _matrix: Triangle
    _shared: LowRank | None = None

    @property
    def order(self) -> Array:
        """The elimination order, shape (N,), in which L is lower triangular."""
        return self._matrix.order

    @property
    def solve(self) -> "_Inverse":
        r"""`L.solve(b)` is $L L^\top b \approx K^{-1} b$, an `M` for JAX's and SciPy's solvers."""
        return _Inverse(self)

    def logdet(self) -> Array:
        r"""$-\log \det L L^\top \approx \log \det K$, and never below it without shared points."""
        sparse = -2 * jnp.log(self._matrix.entries[:, -1]).sum()
        return sparse if self._shared is None else sparse + self._shared.logdet()

    def whiten(self, y: ArrayLike) -> Array:
        r"""$L^\top y$, which is standard normal if y follows the approximation."""
        z = triangular.multiply_transposed(self._matrix, self._checked("y", y))
        return z if self._shared is None else self._shared.whiten(z)

    def unwhiten(self, z: ArrayLike) -> Array:
        r"""$L^{-\top} z$, the inverse of `whiten`."""
        z = self._checked("z", z)
        z = z if self._shared is None else self._shared.unwhiten(z)
        return triangular.solve_transposed(self._matrix, z)

    def sample(self, key: Array, count: int | None = None) -> Array:
        r"""A draw (N,) from $N(0, (L L^\top)^{-1})$, or `count` of them, shape (N, count)."""
        shape = self.order.shape + (() if count is None else (checks.count("count", count, 1),))
        return self.unwhiten(jax.random.normal(key, shape, self._matrix.entries.dtype))

    def kl_divergence(self, covariance: ArrayLike) -> Array:
        r"""$\mathrm{KL}(N(0, K) \,\|\, N(0, (L L^\top)^{-1}))$ for a dense $K$ (N, N), in $O(N^3)$.

        For the matrix that L was made from, this equals `(L.logdet() - logdet(K)) / 2`, so
        differences of `logdet` compare patterns at any N. With shared points that holds only
        roughly. `divergence` estimates the value itself at any N.
        """
        n = len(self.order)
        covariance = checks.covariance("covariance", self._checked("covariance", covariance))
        exact = 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(covariance))).sum()
        return (jnp.trace(self.whiten(self.whiten(covariance).T)) - n + self.logdet() - exact) / 2

    def to_scipy(self) -> "scipy.sparse.csc_array":
        """L as a lower-triangular matrix (N, N), rows and columns in `order`."""
        values, rows, columns = self._entries()
        n = len(self.order)
        kept = rows < n
        return scipy.sparse.csc_array((values[kept], (rows[kept], columns[kept])), shape=(n, n))

    def to_bcoo(self) -> "BCOO":
        """L as a JAX sparse matrix (N, N), rows and columns in `order`. It works under `jit`."""
        from jax.experimental.sparse import BCOO

        values, *places = self._entries()
        return BCOO((jnp.asarray(values), jnp.stack(places, axis=1)), shape=self.order.shape * 2)

    def _entries(self) -> tuple[Array, Array, Array]:
        """Values, rows and columns by place in the order. Padding is in row N."""
        refuse_shared("A sparse matrix", self._shared)
        library = array_library(self)
        order, table, entries = map(library.asarray, self._matrix)
        rows = library.where(table >= 0, inverse(order)[table], len(order))
        columns = library.repeat(library.arange(len(order), dtype=np.int32), table.shape[1])
        return entries.ravel(), rows.ravel(), columns

    def _checked(self, name: str, b: ArrayLike) -> Array:
        given = checks.per_row(name, b, len(self.order))
        return given.astype(np.promote_types(given.dtype, self._matrix.entries.dtype))

    def __repr__(self) -> str:
        return f"Factor(order={self.order!r})"


class _Inverse(KeepsPrecision):
    """A function that SciPy also takes for a linear operator."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self.shape, self.dtype = factor.order.shape * 2, factor._matrix.entries.dtype

    def __call__(self, b: ArrayLike) -> Array:
        matrix, b = self._factor._matrix, self._factor._checked("b", b)
        z, shared = triangular.multiply_transposed(matrix, b), self._factor._shared
        return triangular.multiply(matrix, z if shared is None else shared.solve(z))

    def matvec(self, b: ArrayLike) -> np.ndarray:
        return np.array(self(b))

    rmatvec = matvec


def factor(
    kernel: Kernel,
    x: ArrayLike,
    pattern: Pattern,
    noise: ArrayLike = 0.0,
    *,
    mesh: Mesh | None = None,
) -> Factor:
    r"""The $L$ on `pattern` that minimises $\mathrm{KL}(N(0, K) \,\|\, N(0, (L L^\top)^{-1}))$.

    $K$ is `kernel(x, x)` plus the noise. Column $i$, on its rows $s$ with $i$ first, is

    $$L_{s,i} = \frac{K_{ss}^{-1} e_1}{\sqrt{e_1^\top K_{ss}^{-1} e_1}}.$$

    A supernode's columns share one factorization. If the pattern has shared points, with features
    $\Phi$, those columns are for $K - \Phi \Phi^\top$, and the result adds $\Phi \Phi^\top$ back.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        pattern: The nonzeros.
        noise: A variance, or one for each row, shape (N,).
        mesh: Devices to spread the columns over; by default all local ones.

    >>> x = np.linspace(0, 1, 10)
    >>> L = jc.factor(jc.Matern(), x, jc.knn_pattern(x, k=9), noise=0.1)  # nothing dropped
    >>> bool(np.allclose(L.solve(jc.Matern()(x) + 0.1 * np.eye(10)), np.eye(10)))
    True
    """
    field = Field.checked(kernel, x, noise)
    check_pattern("pattern", pattern, field.x)
    if pattern._shared is None:
        return Factor(columns_of(field, pattern._whole_blocks(), pattern.order, mesh))
    field.refuse_exact_repeats()
    residual = field.less_shared(pattern._shared)
    matrix = columns_of(residual, pattern._whole_blocks(), pattern.order, mesh)
    return Factor(matrix, low_rank(triangular.multiply_transposed(matrix, residual.features())))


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
