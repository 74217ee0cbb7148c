"""Products with the rows of the shared points' features F (N, m) that B columns read.

`rows` has shape (B, S), and padding reads row 0. On a CPU each product is one loop over the
columns, which reads F where it lies: gathering all those rows first would overflow the cache.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, if_any, put_at, scan
from jaxchol._src.backend.fusing import faster_by
from jaxchol._src.backend.padding import pad_rows
from jaxchol._src.factors.triangular import gathered

_PANEL = 24  # rows that are summed in registers


def _by_column(loop: Callable) -> Callable:
    """Let `loop(F, one column's arguments)` stand in for a function of F and of B columns'."""
    return faster_by(lambda features, *columns: lax.map(lambda a: loop(features, *a), columns))


def _rows_of(features: Array, rows: Array) -> Array:
    return lax.map(functools.partial(get_at, features), rows)


def _products_of_one(features: Array, rows: Array) -> Array:
    width = len(rows) // 2 + 1

    def slide(window: Array, step: Array) -> tuple[Array, Array]:
        newest = get_at(features, get_at(rows, step % len(rows)))
        window = put_at(window, step % width, newest)
        return window, window @ newest

    steps = jnp.arange(len(rows), dtype=jnp.int32) + (width - 1)
    return scan(slide, _rows_of(features, rows[:width]), steps)[1]


@_by_column(_products_of_one)
def _products(features: Array, rows: Array) -> Array:
    """Half of F F' (B, S, S // 2 + 1): each row with those just before it, which form a ring."""
    size, near = rows.shape[1], gathered(features, rows)
    steps, slots = np.indices((size, size // 2 + 1), np.int32)
    steps += size // 2
    others = steps - (steps - slots) % (size // 2 + 1)
    return jnp.einsum("bsm,btm->bst", near, near)[:, steps % size, others % size]


def explained(features: Array, rows: Array) -> Array:
    """F F' on each column's rows, as packed matrices."""
    products, size, width = _products(features, rows), rows.shape[1], rows.shape[1] // 2 + 1
    offsets, places = np.indices((width, size), np.int32)
    steps = (places + offsets - size // 2) % size
    places = steps * width + (steps + size // 2 - offsets) % width
    lanes = if_any(rows[0, 0] >= -1, products.reshape(len(rows), -1).T.ravel)
    return gathered(lanes.reshape(-1, len(rows)), places)


def _combined_of_one(features: Array, rows: Array, entries: Array) -> Array:
    def add(total: Array, panel: tuple[Array, ...]) -> tuple[Array, None]:
        rows, entries = panel
        return total + sum(entries[i] * get_at(features, rows[i]) for i in range(width)), None

    count = -(-len(rows) // _PANEL)
    width = -(-len(rows) // count)
    panels = tuple(pad_rows(a, count * width, 0).reshape(count, width) for a in (rows, entries))
    return scan(add, jnp.zeros_like(features[0]), panels)[0]


@_by_column(_combined_of_one)
def combined(features: Array, rows: Array, entries: Array) -> Array:
    """F'u (B, m), for each column's u (B, S)."""
    return jnp.einsum("bs,bsm->bm", entries, gathered(features, rows))


@_by_column(lambda features, rows, weights: _rows_of(features, rows) @ weights)
def weighed(features: Array, rows: Array, weights: Array) -> Array:
    """F w (B, S), for each column's w (B, m)."""
    return jnp.einsum("bsm,bm->bs", gathered(features, rows), weights)
