"""A balanced k-d tree with a fixed shape, whose nodes have up to 32 children."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, scan
from jaxchol._src.backend.padding import padded_length
from jaxchol._src.kernels.base import MOST_UNROLLED_DIMENSIONS
from jaxchol._src.kernels.stationary import squared_norm

FANOUT = 32  # a node's children are the bits of one word
MOST_EXACT_DIMENSIONS = 4  # in more, it pays to skip boxes that can hardly matter
LEAVES_A_POINT = 8  # to visit before any such box is skipped


class Tree(NamedTuple):
    boxes: list[Array]  # for each level: (nodes, 2, D, children), the children's corners
    points: Array  # (leaves, D, leaf size)
    rows: Array  # (leaves, leaf size)

    def gaps(self, level: int, node: Array, point: Array) -> Array:
        """The squared distances from a point to a node's children, or to a leaf's points."""
        if level == len(self.boxes):
            return _squared(get_at(self.points, node) - point[:, None])
        low, high = get_at(self.boxes[level], node)
        below, above = low - point[:, None], point[:, None] - high
        outside = jnp.where(below > above, below, above)  # a maximum would test for NaN
        return _squared(jnp.where(outside > 0, outside, 0))


def _squared(differences: Array) -> Array:
    if len(differences) <= MOST_UNROLLED_DIMENSIONS:
        return squared_norm(differences)
    zero = jnp.zeros_like(differences[0])  # a loop fuses, where so large a reduction would not
    return scan(lambda total, row: (total + row**2, None), zero, differences)[0]


def tree_size(n: int) -> int:
    return 2 ** (padded_length(n) - 1).bit_length()


def _leaf_size(size: int, dimensions: int) -> int:
    """Boxes exclude less in more dimensions, where scanning larger leaves is faster."""
    return min(2 ** (5 + dimensions * 2 // 3), 256, size // 2)


@jax.jit  # traced once, also for its shapes
def build(x: Array) -> Tree:
    """The tree of points (N, D), where N is a `tree_size`."""
    size, dimensions = x.shape
    rows = rows_by_cell(x, _leaf_size(size, dimensions), 2)
    points = x[rows].swapaxes(1, 2)
    low, high, boxes = points.min(axis=2), points.max(axis=2), []
    while len(low) > 1:
        children = min(FANOUT, len(low))
        low, high = (a.reshape(-1, children, dimensions).swapaxes(1, 2) for a in (low, high))
        boxes.append(jnp.stack([low, high], axis=1))
        low, high = low.min(axis=2), high.max(axis=2)
    return Tree(boxes[::-1], points, rows)


def rows_by_cell(x: Array, leaf: int, halvings: int) -> Array:
    """Shape (N / leaf, leaf), for a power of 2. Each round halves a cell's widest side so often."""
    rows = jnp.arange(len(x), dtype=jnp.int32)
    for depth in range(0, (len(x) // leaf).bit_length() - 1, halvings):
        cells = rows.reshape(2**depth, -1)
        points = x[cells]
        widest = jnp.argmax(points.max(axis=1) - points.min(axis=1), axis=1)
        rows = _sorted_by(x[cells, widest[:, None]], cells)
    return rows.reshape(-1, leaf)


def _sorted_by(keys: Array, cells: Array) -> Array:
    """The rows of each cell, in the order of their keys but for the last digits."""
    if keys.dtype != jnp.float64:
        return lax.sort_key_val(keys, cells, is_stable=False)[1]
    # XLA sorts lone integers much faster than pairs, so the rows take the place of those digits.
    words = lax.bitcast_convert_type(keys - keys[:, keys.shape[1] // 2, None], jnp.int64)
    words = jnp.where(words < 0, words ^ np.iinfo(np.int64).max, words)
    low = 2 ** (cells.size - 1).bit_length() - 1
    words = lax.sort(words & ~low | cells.astype(jnp.int64), is_stable=False)
    return (words & low).astype(jnp.int32)
