"""Find the points near a target, at one scale or several, in a tree that is built once.

Points have a *rank*, from coarse to fine. The nearest points of all often lie on one line or in
one cluster. The nearest among the coarsest quarter, sixteenth and so on show what lies beyond.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import entry, get_at, put_at, repeat, scan, while_loop
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR, map_chunks, map_columns
from jaxchol._src.backend.padding import array_library, as_jax, in_batches, pad_rows
from jaxchol._src.geometry.children import for_each_marked, greatest, marked
from jaxchol._src.geometry.tree import (
    FANOUT,
    LEAVES_A_POINT,
    MOST_EXACT_DIMENSIONS,
    Tree,
    build,
    tree_size,
)
from jaxchol._src.inputs.checks import ArrayLike

NEVER = np.iinfo(np.int32).max  # the rank of a point that is not to be found
_CHUNK = 64
_LEAST_SLACK, _LEAVES_TO_GROW = 3, 48
_MOST_PREPARED = 2**18  # points; with more, compilation is a small part of the time
_COARSEST = 32  # points at the last of several scales


class Shortlist(NamedTuple):
    """A key is a squared distance whose last few bits name the slot of its row.

    Only the keys are kept sorted, so that an insertion is one minimum and one maximum.
    """

    keys: Array  # (W,) rising
    rows: Array  # (W,) by slot

    @classmethod
    def empty(cls, width: int, dtype: np.dtype) -> "Shortlist":
        most = np.finfo(dtype).max.view(_whole(dtype)) & ~_slot_bits(width)
        keys = (most + np.arange(width, dtype=most.dtype)).view(dtype)
        return cls(jnp.asarray(keys), jnp.full(width, -1, jnp.int32))

    def rounded(self, distances: Array) -> Array:
        """As keys hold them. Zero rises a little, since XLA would flush its slot away."""
        tiny = jnp.finfo(distances.dtype).tiny
        bits = _bits(jnp.where(distances < tiny, tiny, distances))
        return lax.bitcast_convert_type(bits & ~_slot_bits(len(self.rows)), distances.dtype)

    def reach(self, count: Array) -> Array:
        """The `rounded` distance that a point must beat to be among the `count` nearest."""
        return self.rounded(get_at(self.keys, count - 1))

    def with_point(self, distance: Array, row: Array) -> "Shortlist":
        """In place of the farthest, if the `rounded` distance is less than that one's."""
        slot = _bits(self.keys[-1]) & _slot_bits(len(self.rows))
        key = lax.bitcast_convert_type(_bits(distance) | slot, distance.dtype)
        lesser = jnp.where(self.keys < key, self.keys, key)
        before = jnp.concatenate([jnp.zeros(1, key.dtype), self.keys[:-1]])
        row = jnp.where(key < self.keys[-1], row, get_at(self.rows, slot))
        return Shortlist(jnp.where(before > lesser, before, lesser), put_at(self.rows, slot, row))

    def nearest_first(self) -> Array:
        return self.rows[(_bits(self.keys) & _slot_bits(len(self.rows))).astype(jnp.int32)]


def _whole(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"int{8 * dtype.itemsize}")


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, _whole(values.dtype))


def _slot_bits(width: int) -> int:
    return 2 ** (width - 1).bit_length() - 1


class Index(NamedTuple):
    tree: Tree
    ranks: list[Array]  # for each level and the leaves: (nodes, children), the least rank in each

    @classmethod
    def of(cls, tree: Tree, ranks: ArrayLike) -> "Index":
        library = array_library(tree, ranks)
        of_rows = library.asarray(pad_rows(ranks, tree.rows.size, NEVER))
        levels = [of_rows[library.asarray(tree.rows)]]
        for box in reversed(tree.boxes):
            levels.insert(0, levels[0].min(axis=1).reshape(len(box), -1))
        return cls(tree, levels)


class Search(NamedTuple):
    """How many points to find at each scale, and how."""

    counts: tuple[int, ...]
    exact: bool
    mesh: Devices
    batch: int | None = None

    def settings(self, dimensions: int) -> dict:
        exact = self.exact or dimensions <= MOST_EXACT_DIMENSIONS
        return {"counts": self.counts, "exact": exact, "mesh": self.mesh}


def nearest(index: Index, points: ArrayLike, limits: ArrayLike, search: Search) -> ArrayLike:
    """The rows (M, sum(counts)) found for points (M, D) with rank limits (M, scales), or -1.

    Scale j has the `counts[j]` nearest points of rank below limit j, of those that are farther
    than all that the scales before it found. Unless `exact`, some of the farther ones may be
    missed in many dimensions.
    """
    run = functools.partial(_search, **search.settings(points.shape[1]))
    return in_batches(run, index, (points, limits), search.batch)


def prepare_search(x: ArrayLike, search: Search) -> None:
    """Start compiling `nearest` at one scale, before the tree of x (N, D) is built."""
    (n, dimensions), batch = x.shape, search.batch
    if batch and n <= _MOST_PREPARED:
        shapes = build.eval_shape(jax.ShapeDtypeStruct((tree_size(n), dimensions), x.dtype))
        blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
        index = as_jax(Index.of(blank, np.zeros(n, np.int32)))
        queries = np.zeros((batch, dimensions), x.dtype), np.zeros((batch, 1), np.int32)
        _search.prepare(index, queries, **search.settings(dimensions))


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


@compiled("counts", "exact", "mesh", work="one loop")
def _search(
    index: Index, queries: tuple[Array, Array], counts: tuple[int, ...], exact: bool, mesh: Devices
) -> Array:
    width = max(counts) + -max(counts) % VECTOR

    def search(index: Index, query: tuple[Array, Array]) -> Array:
        point, limits = query

        def at_scale(beyond: Array, scale: tuple[Array, Array]) -> tuple[Array, Array]:
            found = _nearest(index, point, beyond, *scale, width, exact)
            return found.reach(scale[1]), found.nearest_first()

        scales = limits, np.array(counts, np.int32)
        rows = scan(at_scale, -jnp.ones_like(point[0]), scales)[1]
        return jnp.concatenate([rows[j, :count] for j, count in enumerate(counts)])

    return map_columns(search, *lax.stop_gradient((index, queries)), _CHUNK, mesh)


def _nearest(
    index: Index, point: Array, beyond: Array, limit: Array, count: Array, width: int, exact: bool
) -> Shortlist:
    """Visit the nearest child first, and stop where none can hold one of the `count` nearest.

    In many dimensions most boxes come within that reach by a corner, where no point is likely.
    So the more leaves an inexact search has seen, the nearer a box must be.
    """
    tree = index.tree

    def slack(seen: Array) -> Array | int:
        grown = _LEAST_SLACK + (seen.astype(point.dtype) / _LEAVES_TO_GROW) ** 2
        return 1 if exact else jnp.where(seen < LEAVES_A_POINT, 1, grown)

    def visit(level: int, node: Array, found: Shortlist, seen: Array) -> tuple[Shortlist, Array]:
        gaps = tree.gaps(level, node, point)
        gaps = jnp.where(get_at(index.ranks[level], node) < limit, gaps, jnp.inf)
        if level == len(tree.boxes):
            gaps = found.rounded(gaps)
            gaps = jnp.where(gaps > beyond, gaps, jnp.inf).reshape(-1, FANOUT)
            return in_leaf(node, gaps, found), seen + 1
        places = jnp.arange(len(gaps), dtype=jnp.int32)

        def take_nearest(carry: tuple) -> tuple:
            found, seen, closeness, (best, child) = carry
            found, seen = visit(level + 1, node * len(gaps) + child, found, seen)
            closeness = put_at(closeness, child, jnp.full_like(best, -jnp.inf))
            return found, seen, closeness, greatest(closeness, places)

        def improves(carry: tuple) -> Array:
            found, seen, _, (best, _) = carry
            return -best * slack(seen) < found.reach(count)

        return while_loop(improves, take_nearest, (found, seen, -gaps, greatest(-gaps, places)))[:2]

    def in_leaf(leaf: Array, gaps: Array, found: Shortlist) -> Shortlist:
        def in_part(part: Array, found: Shortlist) -> Shortlist:
            def insert(place: Array, found: Shortlist) -> Shortlist:
                row = entry(tree.rows, leaf, FANOUT * part + place)
                return found.with_point(entry(gaps, part, place), row)

            return for_each_marked(marked(get_at(gaps, part) < found.reach(count)), insert, found)

        return repeat(0, len(gaps), in_part, found)

    return visit(0, jnp.int32(0), Shortlist.empty(width, point.dtype), jnp.int32(0))[0]


def scale_limits(available: ArrayLike, counts: tuple[int, ...]) -> ArrayLike:
    """For M numbers of points, how many of the coarsest each scale looks among: (M, scales).

    They fall in equal ratios, from all to a few.
    """
    xp, available = array_library(available), available[:, None]
    steps = np.linspace(0, 1, len(counts), dtype=np.float32)[None]
    total = xp.maximum(available, 1).astype(np.float32)
    limits = xp.minimum(xp.round(total * (_COARSEST / total) ** steps).astype(np.int32), available)
    return xp.where((steps == 0) | (available <= sum(counts)), available, limits)
