"""Fast products with the matrix of an isotropic kernel, by Ewald's splitting.

The kernel is a smooth one, applied on a grid by FFT, plus a remainder that is zero beyond a few
cells. Neither part knows of an ordering or a pattern, so the error favours no method.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft, ndimage, sparse, special
from scipy.interpolate import NdBSpline
from scipy.spatial import KDTree

import jaxchol as jc
from experiments._tools import dense

Product = Callable[[np.ndarray], np.ndarray]

_MOST_DENSE = 4096  # points; up to here the matrix itself is as fast
_CELL = 0.7  # in mean spacings of the points
_RADIUS = 6  # of the remainder, in cells
_SPLINE_DEGREE = 3  # odd
_MARGIN = 16  # cells, over which a spline forgets its boundary
_ROUNDING_DEGREE = 3
_CHECKED_ROWS = 512


def kernel_product(kernel: jc.Kernel, x: np.ndarray) -> Product:
    """The function from v, of shape (N,) or (N, r), to kernel(x) @ v."""
    return dense.covariance(kernel, x).dot if is_dense(*x.shape) else SplitProduct(kernel, x)


def is_dense(n: int, dimensions: int) -> bool:
    return n <= _MOST_DENSE or dimensions > 3


def product_error(product: Product, kernel: jc.Kernel, x: np.ndarray, seed: int) -> float:
    """|product(v) - K v| / |K v| for a standard normal v, on a sample of exact rows."""
    rng = np.random.default_rng([seed, len(x), 2])
    v, rows = rng.normal(size=len(x)), rng.permutation(len(x))[:_CHECKED_ROWS]
    exact = np.asarray(kernel(x[rows], x)) @ v
    return float(np.linalg.norm(product(v)[rows] - exact) / np.linalg.norm(exact))


class SplitProduct:
    """For points that fill a square or a cube about evenly. The operator is symmetric."""

    def __init__(self, kernel: jc.Kernel, x: np.ndarray) -> None:
        n, dimensions = x.shape
        cell = _CELL * np.ptp(x, axis=0).max() / n ** (1 / dimensions)
        radius = _RADIUS * cell

        def profile(distances: np.ndarray) -> np.ndarray:
            return np.asarray(kernel([0.0], distances.ravel())).reshape(distances.shape)

        # Near points become near rows, which keeps the sparse products in the caches.
        self._by_place = KDTree(x).indices
        self._places = np.argsort(self._by_place)
        x = x[self._by_place]

        pairs = KDTree(x).query_pairs(radius, output_type="ndarray").astype(np.int32)
        pairs = np.vstack([pairs, np.arange(n, dtype=np.int32)[:, None].repeat(2, axis=1)])
        distances = np.sqrt(sum((axis[pairs[:, 0]] - axis[pairs[:, 1]]) ** 2 for axis in x.T))
        remainder = profile(distances) - profile(_rounded(distances, radius))
        remainder[-n:] /= 2  # the diagonal is in both triangles
        self._upper = sparse.csr_array((remainder, tuple(pairs.T)), (n, n))

        self._weights, self._shape = _splines((x - x.min(axis=0)) / cell)
        self._periods = [fft.next_fast_len(2 * side - 2, real=True) for side in self._shape]
        offsets = np.ix_(*(cell * np.arange(side // 2 + _MARGIN) for side in self._periods))
        table = profile(_rounded(np.sqrt(sum(offset**2 for offset in offsets)), radius))
        for _ in range(2):  # from values to spline coefficients, in each of the two points
            table = ndimage.spline_filter(table, _SPLINE_DEGREE, mode="mirror")
        wrapped = (np.minimum(np.arange(side), side - np.arange(side)) for side in self._periods)
        self._spectrum = fft.rfftn(table[np.ix_(*wrapped)]).real

    def __call__(self, v: np.ndarray) -> np.ndarray:
        if v.ndim == 2:
            return np.column_stack([self(column) for column in v.T])
        v = v[self._by_place]
        with ThreadPoolExecutor(1) as pool:
            smooth = pool.submit(self._smooth, v)
            return (self._upper @ v + self._upper.T @ v + smooth.result())[self._places]

    def _smooth(self, v: np.ndarray) -> np.ndarray:
        """Axis by axis, which spares the transforms of most of the padding."""
        grid = fft.rfft((self._weights.T @ v).reshape(self._shape), self._periods[-1])
        for axis in reversed(range(grid.ndim - 1)):
            grid = fft.fft(grid, self._periods[axis], axis)
        grid *= self._spectrum
        for axis in range(grid.ndim - 1):
            grid = fft.ifft(grid, axis=axis, overwrite_x=True).take(range(self._shape[axis]), axis)
        return self._weights @ fft.irfft(grid, self._periods[-1])[..., : self._shape[-1]].ravel()


def _rounded(distances: np.ndarray, radius: float) -> np.ndarray:
    """Within the radius, the distance's Taylor polynomial in its square, which has no kink at 0."""
    terms = special.binom(0.5, np.arange(_ROUNDING_DEGREE + 1))
    inside = radius * np.polynomial.polynomial.polyval((distances / radius) ** 2 - 1, terms)
    return np.where(distances < radius, inside, distances)


def _splines(x: np.ndarray) -> tuple[sparse.csr_array, tuple[int, ...]]:
    """The B-splines (N, nodes) of a grid at points given in cells, and the grid's shape."""
    shape = tuple(int(last) + 1 + _SPLINE_DEGREE for last in x.max(axis=0))
    knots = tuple(np.arange(-_SPLINE_DEGREE, side + 1.0) for side in shape)
    values = NdBSpline.design_matrix(x, knots, _SPLINE_DEGREE)
    indices = values.indices.astype(np.int32), values.indptr.astype(np.int32)
    return sparse.csr_array((values.data, *indices), (len(x), np.prod(shape))), shape
