"""Find the points near a target, at one scale or several, in a tree that is built once.

Points have a *rank*, from coarse to fine. The nearest points of all often lie on one line or in
one cluster. The nearest among the coarsest quarter, sixteenth and so on show what lies beyond.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import entry, get_at, put_at, repeat, scan, while_loop
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR, map_chunks, map_columns
from jaxchol._src.backend.padding import array_library, in_batches, pad_rows
from jaxchol._src.geometry.tree import FANOUT, Tree, for_each_marked, greatest, marked
from jaxchol._src.inputs.checks import ArrayLike

NEVER = np.iinfo(np.int32).max  # the rank of a point that is not to be found
_CHUNK = 64
_COARSEST = 32  # points at the last of several scales


class Index(NamedTuple):
    tree: Tree
    ranks: list[Array]  # for each level and the leaves: (nodes, children), the least rank in each

    @classmethod
    def of(cls, tree: Tree, ranks: ArrayLike) -> "Index":
        library = array_library(tree, ranks)
        levels = [
            library.asarray(pad_rows(ranks, tree.rows.size, NEVER))[library.asarray(tree.rows)]
        ]
        for box in reversed(tree.boxes):
            levels.insert(0, levels[0].min(axis=1).reshape(len(box), -1))
        return cls(tree, levels)


class _Found(NamedTuple):
    distances: Array  # squared, and rising
    rows: Array

    def with_point(self, distance: Array, row: Array) -> "_Found":
        before = jnp.concatenate([jnp.full(1, -1, distance.dtype), self.distances[:-1]])
        earlier = jnp.concatenate([self.rows[:1], self.rows[:-1]])
        changes, moves = self.distances > distance, before > distance
        return _Found(
            jnp.where(changes, jnp.where(moves, before, distance), self.distances),
            jnp.where(changes, jnp.where(moves, earlier, row), self.rows),
        )


def nearest(
    index: Index,
    points: ArrayLike,
    limits: ArrayLike,
    counts: tuple[int, ...],
    mesh: Devices,
    batch: int | None = None,
) -> ArrayLike:
    """The rows (M, sum(counts)) found for points (M, D) with rank limits (M, scales), or -1.

    Scale j has the `counts[j]` nearest points of rank below limit j, of those that are farther
    than all that the scales before it found.
    """
    search = functools.partial(_search, counts=counts, mesh=mesh)
    return in_batches(search, index, (points, limits), batch)


def nearest_by_products(
    sites: ArrayLike, points: ArrayLike, count: int, mesh: Devices
) -> ArrayLike:
    """The rows (M, count) of the nearest sites. In many dimensions a tree excludes nothing."""
    return in_batches(functools.partial(_compare_all, count=count, mesh=mesh), sites, points)


@compiled("count", "mesh")
def _compare_all(sites: Array, points: Array, count: int, mesh: Devices) -> Array:
    def compare(shared: tuple[Array, Array], chunk: Array) -> Array:
        products = jnp.matmul(chunk, shared[0].T, precision="highest")
        return lax.top_k(2 * products - shared[1][None], count)[1]

    sites, points = lax.stop_gradient((sites - sites[:1], points - sites[:1]))
    return map_chunks(compare, (sites, (sites**2).sum(axis=1)), points, _CHUNK, mesh)


@compiled("counts", "mesh")
def _search(
    index: Index, queries: tuple[Array, Array], counts: tuple[int, ...], mesh: Devices
) -> Array:
    width = max(counts) + -max(counts) % VECTOR

    def search(index: Index, query: tuple[Array, Array]) -> Array:
        point, limits = query

        def at_scale(beyond: Array, scale: tuple[Array, Array]) -> tuple[Array, Array]:
            distances, rows = _nearest(index, point, beyond, *scale, width)
            return get_at(distances, scale[1] - 1), rows

        scales = limits, np.array(counts, np.int32)
        rows = scan(at_scale, -jnp.ones_like(point[0]), scales)[1]
        return jnp.concatenate([rows[j, :count] for j, count in enumerate(counts)])

    return map_columns(search, *lax.stop_gradient((index, queries)), _CHUNK, mesh)


def _nearest(
    index: Index, point: Array, beyond: Array, limit: Array, count: Array, width: int
) -> _Found:
    """Visit the nearest child first, and stop where none can hold one of the `count` nearest."""
    tree = index.tree

    def reach(found: _Found) -> Array:
        return get_at(found.distances, count - 1)

    def visit(level: int, node: Array, found: _Found) -> _Found:
        gaps = tree.gaps(level, node, point)
        gaps = jnp.where(get_at(index.ranks[level], node) < limit, gaps, jnp.inf)
        if level == len(tree.boxes):
            return in_leaf(node, jnp.where(gaps > beyond, gaps, jnp.inf).reshape(-1, FANOUT), found)
        places = jnp.arange(len(gaps), dtype=jnp.int32)

        def take_nearest(carry: tuple) -> tuple:
            found, closeness, (best, child) = carry
            found = visit(level + 1, node * len(gaps) + child, found)
            closeness = put_at(closeness, child, jnp.full_like(best, -jnp.inf))
            return found, closeness, greatest(closeness, places)

        def improves(carry: tuple) -> Array:
            return -carry[2][0] < reach(carry[0])

        return while_loop(improves, take_nearest, (found, -gaps, greatest(-gaps, places)))[0]

    def in_leaf(leaf: Array, gaps: Array, found: _Found) -> _Found:
        def in_part(part: Array, found: _Found) -> _Found:
            def insert(place: Array, found: _Found) -> _Found:
                row = entry(tree.rows, leaf, FANOUT * part + place)
                return found.with_point(entry(gaps, part, place), row)

            return for_each_marked(marked(get_at(gaps, part) < reach(found)), insert, found)

        return repeat(0, len(gaps), in_part, found)

    none = _Found(jnp.full(width, jnp.inf, point.dtype), jnp.full(width, -1, jnp.int32))
    return visit(0, jnp.int32(0), none)


def scale_limits(available: ArrayLike, counts: tuple[int, ...]) -> ArrayLike:
    """For M numbers of points, how many of the coarsest each scale looks among: (M, scales).

    They fall in equal ratios, from all to a few.
    """
    xp, available = array_library(available), available[:, None]
    steps = np.linspace(0, 1, len(counts), dtype=np.float32)[None]
    total = xp.maximum(available, 1).astype(np.float32)
    limits = xp.minimum(xp.round(total * (_COARSEST / total) ** steps).astype(np.int32), available)
    return xp.where((steps == 0) | (available <= sum(counts)), available, limits)
