"""Turn what users pass into arrays, or say what is wrong with it.

Shapes are always checked. Values are checked where they are known; a traced value that would have
been refused becomes NaN, so that it cannot yield a plausible result. Known values stay NumPy
arrays: that starts no backend, and keeps them known inside a caller's `jit`.
"""

import functools
import operator
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike

from jaxchol._src.inputs.arrays import ArrayLike as ArrayLike
from jaxchol._src.inputs.arrays import as_array, as_numbers

_LEAST_APART = 1e-6  # of a fit's covariates, beside their spread
_MOST_K, _MOST_SHARED, _MOST_FEATURES = 2000, 5000, 10**9


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@functools.cache
def _warn_of_truncation() -> None:
    warnings.warn(
        "JAX is about to truncate float64 input, or large integers such as Unix times, to float32. "
        "With close points or a smooth kernel, the results may then be wrong. "
        "Call jaxchol.setup() first, or pass float32 arrays.",
        stacklevel=2,
    )


def _whole(value: ArrayLike) -> ArrayLike:
    """A traced value, all of it on every device if its type spreads it over a mesh."""
    array = jnp.asarray(value)
    sharding = jax.typeof(array).sharding
    if any(sharding.spec):
        return jax.sharding.reshard(array, jax.NamedSharding(sharding.mesh, jax.P()))
    return array


def floats(name: str, value: ArrayLike, dtype: DTypeLike | None = None) -> ArrayLike:
    """A finite floating-point array, of `dtype` if given."""
    if is_traced(value):
        array = _whole(value)
        is_real = jnp.issubdtype(array.dtype, jnp.floating)
        return array.astype(dtype or (array.dtype if is_real else float))
    try:
        host = as_numbers(value)
        had_doubles = host.dtype == np.float64 and host.ndim > 0
        are_whole = host.dtype.kind in "iu"
        if host.dtype not in (np.float32, np.float64):
            host = host.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers, with none missing ({error}). "
            "Convert text and dates to numbers, and drop incomplete rows."
        ) from None
    refuse(name, host, ~np.isfinite(host), "must be finite", "Drop or fill in such values.")
    array = host.astype(jax.dtypes.canonicalize_dtype(dtype or host.dtype))
    loses_doubles = had_doubles and jnp.result_type(float) != np.float64
    if loses_doubles or (are_whole and (array != host).any()):
        _warn_of_truncation()
    return array


def refuse(name: str, values: np.ndarray, bad: np.ndarray, rule: str, advice: str) -> None:
    """Raise for the first row of `values` that `bad` marks."""
    if not bad.any():
        return
    if values.ndim == 0:
        raise ValueError(f"{name} {rule}, but is {values}. {advice}")
    row = np.argwhere(bad)[0][0]
    raise ValueError(f"{name} {rule}, but row {row} is {values[row]}. {advice}")


def points(
    name: str, x: ArrayLike, like: ArrayLike | None = None, allow_empty: bool = False
) -> ArrayLike:
    """Coordinates of shape (N, D), with the columns and dtype of `like` if given."""
    array = floats(name, x, None if like is None else like.dtype)
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise ValueError(
            f"{name} must have shape (N,) or (N, D), but has shape {array.shape}. "
            "Reshape it to one row a point."
        )
    if len(array) == 0 and not allow_empty:
        raise ValueError(f"{name} has no rows. Pass at least one point.")
    shape = array.shape
    array = array[:, None] if array.ndim == 1 else array
    if like is not None and array.shape[1] != like.shape[1]:
        raise ValueError(
            f"{name} has shape {shape}, but the other points have {like.shape[1]} coordinates. "
            f"Give it shape (M, {like.shape[1]}), also for a single point."
        )
    limit = np.sqrt(np.finfo(array.dtype).max / (8 * array.shape[1]))
    if is_traced(array):
        return jnp.where(jnp.abs(array) <= limit, array, jnp.nan)
    advice = "Its squared distances would overflow. Is that a code for missing data?"
    refuse(name, array, np.abs(array) > limit, f"must lie within ±{limit:.0e}", advice)
    return array


def sites(x: ArrayLike) -> ArrayLike:
    """The argument `x`: points that are not all at one place."""
    array = points("x", x)
    if not is_traced(array) and len(array) > 1 and ((host := np.asarray(array)) == host[0]).all():
        raise ValueError(
            f"x has all {len(host)} rows at one place, {host[0]} (as row 0). Check that these are "
            "the right columns, and that float32 has not rounded them together."
        )
    return array


def per_row(
    name: str, value: ArrayLike, n: int, dtype: DTypeLike | None = None, columns: bool = True
) -> ArrayLike:
    """Values of shape (n,), or (n, r) if `columns`."""
    array = floats(name, value, dtype)
    one_row_a_point(name, array.shape, n, columns)
    return array


def one_row_a_point(name: str, shape: tuple[int, ...], n: int, columns: bool = True) -> None:
    if shape[:1] != (n,) or len(shape) > 1 + columns or 0 in shape[1:]:
        wanted = f"({n},) or ({n}, r)" if columns else f"({n},)"
        raise ValueError(
            f"{name} must have shape {wanted}, one row a point, but has shape {shape}. "
            "Reshape it, or select the same rows as for the points."
        )


def positive(name: str, value: ArrayLike, or_zero: bool = False) -> ArrayLike:
    if is_traced(value):
        return value * jnp.where(value >= 0 if or_zero else value > 0, 1, jnp.nan)
    host = np.asarray(value)
    rule = "must not be negative" if or_zero else "must be positive"
    bad = host < 0 if or_zero else host <= 0
    refuse(name, host, bad, rule, "If it is being trained, train its logarithm.")
    return value


def noise(value: ArrayLike, x: ArrayLike, name: str = "noise") -> ArrayLike:
    """A variance of shape () or (N,)."""
    return positive(name, each_or_all(name, value, len(x), x.dtype, "variance"), or_zero=True)


def each_or_all(
    name: str, value: ArrayLike, n: int, dtype: DTypeLike, noun: str = "number"
) -> ArrayLike:
    """Numbers of shape () or (n,)."""
    array = floats(name, value, dtype)
    if array.shape not in ((), (n,)):
        raise ValueError(
            f"{name} must be one {noun} or have shape ({n},), but has shape {array.shape}. "
            "Pass a number, or one for each point."
        )
    return array


def count(name: str, value: ArrayLike, least: int = 0) -> int:
    """A whole number that sets an array's shape."""
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(
            f"{name} must be a whole number, but is {value!r}. Under jit, it must be static."
        ) from None
    if number < least:
        raise ValueError(f"{name} must be at least {least}, but is {number}.")
    return number


def within_limits(rows: int, k: int, shared: int) -> None:
    """Refuse at once what would take days, or all the memory. Only the rows that exist count."""
    if min(k, rows - 1) > _MOST_K:
        raise ValueError(
            f"k must be at most {_MOST_K:,}, but is {k:,}: the time grows as its cube. Lower k; 10 "
            "to 100 is usual. For structure at long range, use shared points instead."
        )
    most = min(_MOST_SHARED, _MOST_FEATURES // rows)
    if min(shared, rows) > most:
        raise ValueError(
            f"shared must be at most {most:,} for {rows:,} rows, but is {shared:,}: each row holds "
            "a number for each shared point. Lower it; some hundreds are usual."
        )


def choice(name: str, value: object, *options: object) -> None:
    if value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, but is {value!r}.")


def indices(name: str, value: ArrayLike, n: int) -> ArrayLike:
    """Whole numbers of shape (M,) in [0, n)."""
    array = _whole(value) if is_traced(value) else as_array(value)
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be a vector of whole numbers, but has shape {array.shape} and type "
            f"{array.dtype}. For a mask, pass numpy.flatnonzero(mask)."
        )
    if isinstance(array, np.ndarray):
        bad = (array < 0) | (array >= n)
        refuse(name, array, bad, f"must lie in 0 to {n - 1}", "Count from 0.")
    return array.astype(np.int32)


def independent_columns(
    name: str, design: ArrayLike, after_constant: bool | None = None, labels: tuple[str, ...] = ()
) -> None:
    """Refuse a column that the ones before it explain.

    A fit says whether the first is a constant. It reports the coefficients with their covariance,
    which squares the design's condition number, so its columns must lie further apart. That also
    refuses those that only rounding to float32 has set apart.
    """
    if is_traced(design):
        return
    host = np.asarray(design).reshape(len(design), -1)
    least = 1e3 * np.finfo(host.dtype).eps if after_constant is None else _LEAST_APART
    root = np.zeros((host.shape[1],) * 2)
    root[: len(host)] = np.linalg.qr(host, mode="r")
    root /= np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)
    root += np.diag(least / 2 * (root.diagonal() == 0))
    # Column j of the inverse is the combination that leaves a unit of column j, so its length
    # tells how much the rounding of all that take part is magnified.
    explained = ~(least * np.linalg.norm(np.linalg.inv(root), axis=0) < 1)
    if explained.any():
        column = int(explained.argmax()) - bool(after_constant)
        raise ValueError(
            f"{name} is collinear: column {labels[column] if labels else column} is a combination "
            f"of {'a constant and ' * bool(after_constant)}the columns before it, to within "
            "rounding. Drop it. If it is a power or a product, centre its factors first."
        )


def covariance(name: str, value: ArrayLike) -> ArrayLike:
    """A square, symmetric, positive-definite matrix. The last check takes O(N^3)."""
    matrix = floats(name, value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"{name} must be square, shape (N, N), but has shape {matrix.shape}.")
    if is_traced(matrix):
        return matrix
    host = np.asarray(matrix)
    uneven = np.abs(host - host.T) > np.sqrt(np.finfo(host.dtype).eps) * np.abs(host).max()
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} must be symmetric, but [{i}, {j}] is {host[i, j]} and [{j}, {i}] is "
            f"{host[j, i]}. Average it with its transpose."
        )
    if failed_row := scipy.linalg.get_lapack_funcs("potrf", (host,))(host)[1]:
        raise ValueError(
            f"{name} must be positive definite, but its Cholesky factorization fails at row "
            f"{failed_row - 1}. Add a little to its diagonal."
        )
    return matrix
