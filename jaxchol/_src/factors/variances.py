"""The variances of inv(U') (scales * z), for standard normal z and a sparse unit triangle U.

That of entry i is |scales * v|^2, where U v = e_i. Solving for v runs from i to ever coarser
columns, and v dies away with the distance from i.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import fori_loop, get_at, scan, while_loop
from jaxchol._src.backend.derivatives import with_derivatives_of
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import map_chunks
from jaxchol._src.backend.padding import inverse, pad_rows
from jaxchol._src.factors import triangular
from jaxchol._src.factors.triangular import Triangle

_RIGHT_SIDES = 128  # solved at once
_MOST_EXACT = 2048  # so few cost little
_TOLERANCE = 1e-4  # of an entry's standard deviation: what a dropped term may add to it
_DRAWS = 32  # for rough standard deviations, which only decide what is dropped
_BATCHES = 8  # of tiles, for the devices; each clears its own work array
_WINDOW = 512  # columns searched at once for the next that matters


@compiled()
def exact(unit: Triangle, scales: Array) -> Array:
    m = len(scales)
    width = min(_RIGHT_SIDES, m)

    @jax.checkpoint
    def add(block: Array, total: Array) -> Array:
        sides = jnp.eye(m, width, -block * width, total.dtype) * scales[:, None]
        return total + (triangular.solve_transposed(unit, sides) ** 2).sum(axis=1)

    return fori_loop(0, -(-m // width), add, jnp.zeros_like(scales))


@compiled("mesh", work="scatters")
def close(unit: Triangle, scales: Array, by_place: Array, mesh: Devices) -> Array:
    """In near-linear time. `by_place` lists the entries with near ones together."""
    if len(scales) <= _MOST_EXACT:
        return exact(unit, scales)
    truncated = functools.partial(_truncated, mesh=mesh)
    return with_derivatives_of(lambda *a: exact(*a[:2]), truncated)(unit, scales, by_place)


def _truncated(unit: Triangle, scales: Array, by_place: Array, mesh: Devices) -> Array:
    """Solve for near entries together, and skip each column where all their v are negligible."""
    m, dtype = len(scales), scales.dtype
    white = jax.random.normal(jax.random.key(0), (m, _DRAWS), dtype) * scales[:, None]
    rough = jnp.sqrt((triangular.solve_transposed(unit, white) ** 2).mean(axis=1))

    # Columns by place in the order, with a last one that stands for padding and matters to none.
    places, order = inverse(unit.order), unit.order
    others, values = unit.table[:, :-1], pad_rows(unit.entries[:, :-1], m + 1, 0)
    rows = pad_rows(jnp.where(others >= 0, places[others], m), m + 1, m)
    scales, rough = (pad_rows(a[order], m + 1, 0) for a in (scales, rough))
    tiles = pad_rows(places[by_place], m + -m % _RIGHT_SIDES, m).reshape(-1, _RIGHT_SIDES)

    columns, size = (rows, values, scales, rough), -(-len(tiles) // _BATCHES)
    totals = map_chunks(_of_tiles, columns, tiles, size, mesh)
    return totals.ravel()[inverse(by_place)] + 0 * rough[places]


def _of_tiles(columns: tuple[Array, ...], tiles: Array) -> Array:
    rows, values, scales, rough = columns
    m, dtype = len(scales) - 1, scales.dtype

    def solve_tile(carry: tuple[Array, Array], tile: Array) -> tuple[tuple, Array]:
        # A stamp names the tile that wrote a row, which spares clearing, and is odd if it matters.
        stamp, floors = 2 * tile[0], _TOLERANCE * rough[tile]

        def eliminate(state: tuple) -> tuple:
            j, own, total, v, stamps = state
            below = get_at(rows, j)
            rest = jnp.where((stamps[below] // 2 == tile[0])[:, None], v[below], 0)
            rest -= get_at(values, j)[:, None] * own[None]
            matters = (jnp.abs(rest) * rough[below][:, None] > floors[None]).any(axis=1)
            v = v.at[below].set(rest)
            stamps = stamps.at[below].set(stamp + matters.astype(jnp.int32))
            return ahead(j + 1, total + (get_at(scales, j) * own) ** 2, v, stamps)

        def ahead(start: Array, total: Array, v: Array, stamps: Array) -> tuple:
            window = lax.dynamic_slice_in_dim(stamps, start, _WINDOW) == stamp + 1
            j = jnp.minimum(start + lax.argmax(window.at[-1].set(True), 0, jnp.int32), m)
            own = jnp.where(get_at(stamps, j) // 2 == tile[0], get_at(v, j), 0)
            return j, own, total, v, stamps

        v = carry[0].at[tile].set(jnp.eye(_RIGHT_SIDES, dtype=dtype))
        stamps = carry[1].at[tile].set(stamp + 1)
        start = ahead(tile.min(), jnp.zeros(_RIGHT_SIDES, dtype), v, stamps)
        _, _, total, v, stamps = while_loop(lambda state: state[0] < m, eliminate, start)
        return (v, stamps), total

    start = jnp.zeros((m + 1, _RIGHT_SIDES), dtype), jnp.full(m + _WINDOW, -1, jnp.int32)
    return scan(solve_tile, start, jnp.where(tiles < 0, m, tiles))[1]
