"""The exact reverse maximin ordering.

Points sit in the leaves of a k-d tree whose nodes remember their farthest unordered point. Ordering
a point visits only the nodes that it could bring nearer, O(log N) of them on average.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import is_direct, jit_by_size
from jaxchol._src.backend.control_flow import get_at, put_at
from jaxchol._src.backend.fusing import as_one_kernel
from jaxchol._src.backend.padding import array_library, as_jax, padded, unpadded
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.stationary import squared_norm

_FANOUT_BITS = 5  # a node's children are the bits of one 32-bit word
_ORDERED = -1.0  # the squared distance of a point that already has its place


class Ordering(NamedTuple):
    """An elimination order: a point may condition only on points after it.

    Attributes:
        order: Rows of x, shape (N,), from first to last.
        lengths: Shape (N,), in the caller's row order: each row's distance to the p-th nearest
            point after it, or infinity if there are fewer. `lengths[order]` rises for maximin.
    """

    order: Array
    lengths: Array


def maximin(x: ArrayLike, p: int = 1, *, initial: ArrayLike | None = None) -> Ordering:
    """Order points from fine to coarse.

    The order fills from its end, each time with the point whose p-th nearest ordered point is
    farthest. Ties go to the lowest row, so without `initial`, `order[-1] == 0`.

    Args:
        x: Points, shape (N, D) or (N,).
        p: Which neighbour's distance counts. 2 is robust to near-duplicates.
        initial: Points (M, D) that count as already ordered, after all of `x`.

    >>> order, lengths = jc.maximin([0.0, 1.0, 3.0, 10.0])
    >>> order.tolist(), lengths.tolist()
    ([1, 2, 3, 0], [inf, 1.0, 3.0, 10.0])
    """
    p = checks.count("p", p, least=1)
    if initial is None:
        return ordered(checks.sites(x), p)
    x = checks.points("x", x)
    return ordered(x, p, checks.points("initial", initial, like=x, allow_empty=True))


def ordered(x: ArrayLike, p: int, initial: ArrayLike | None = None) -> Ordering:
    """`maximin` of checked arguments."""
    n = len(x)
    size = max(2 ** (n - 1).bit_length(), 256)
    x = array_library(x).asarray(x)[np.arange(size) % n]  # repeats leave the boxes as they are
    given = 0 if initial is None else len(initial)
    if initial is not None and given:
        # Sorted initial points would each bring a whole side nearer.
        initial = array_library(initial).asarray(initial)
        initial = padded(initial[np.random.default_rng(0).permutation(given)])
    found = _pick_all(x, n, initial if given else None, given, p, is_direct())
    picks, lengths = unpadded(found, n)
    return as_jax(Ordering(picks[::-1], lengths))


class _Tree(NamedTuple):
    boxes: list[Array]  # for each level: (nodes, 2, D, children), the children's corners
    points: Array  # (leaves, D, leaf size)
    rows: Array  # (leaves, leaf size)


class _State(NamedTuple):
    farthest: list[tuple[Array, Array]]  # for each level: (nodes, children) distances and rows
    nearest: Array  # (leaves, p, leaf size): the p least squared distances to ordered points


@jit_by_size("p", "fuse")
def _pick_all(
    x: Array, n: int, initial: Array | None, given: int, p: int, fuse: bool
) -> tuple[Array, Array]:
    x = lax.stop_gradient(x)
    tree = _build(x)
    distance = jnp.where(tree.rows < n, jnp.inf, _ORDERED).astype(x.dtype)
    nearest = jnp.repeat(distance[:, None], p, axis=1)
    farthest: list[tuple[Array, Array]] = []
    rows = tree.rows
    for box in reversed(tree.boxes):
        distance, rows = (a.reshape(len(box), -1) for a in _farthest(distance, rows))
        farthest.insert(0, (distance, rows))
    start = _State(farthest, nearest), *_farthest(distance[0], rows[0])
    root, valid = jnp.int32(0), jnp.isfinite(x).all()

    if initial is not None:
        points = lax.stop_gradient(initial)
        valid &= jnp.isfinite(points).all()
        start = lax.fori_loop(
            0, given, lambda i, now: _visit(tree, now[0], 0, root, points[i], jnp.int32(-1)), start
        )

    def pick(i: Array, carry: tuple) -> tuple:
        (state, distance, row), picks, lengths = carry
        visited = _visit(tree, state, 0, root, get_at(x, row), row)
        return visited, put_at(picks, i, row), put_at(lengths, row, distance)

    def loop(carry: tuple) -> tuple[Array, Array]:
        return lax.fori_loop(0, n, pick, carry)[1:]

    carry = start, jnp.zeros(len(x), jnp.int32), jnp.zeros(len(x), x.dtype)
    picks, lengths = as_one_kernel(loop, carry) if fuse else loop(carry)
    return picks, jnp.where(valid, jnp.sqrt(lengths), jnp.nan)


def _build(x: Array) -> _Tree:
    size, dimensions = x.shape
    bits = size.bit_length() - 1
    # Boxes exclude little in many dimensions, where scanning large leaves is faster.
    leaf_bits = min(5 + dimensions * 2 // 3, 12, bits - 1)
    rows = jnp.arange(size, dtype=jnp.int32)
    for depth in range(0, bits - leaf_bits, 2):  # quarter each cell along its widest side
        cells = rows.reshape(2**depth, -1)
        points = x[cells]
        widest = jnp.argmax(points.max(axis=1) - points.min(axis=1), axis=1)
        rows = lax.sort_key_val(x[cells, widest[:, None]], cells, is_stable=False)[1]
    rows = rows.reshape(-1, 2**leaf_bits)
    points = x[rows].swapaxes(1, 2)
    low, high, boxes = points.min(axis=2), points.max(axis=2), []
    while len(low) > 1:
        children = min(2**_FANOUT_BITS, len(low))
        low, high = (a.reshape(-1, children, dimensions).swapaxes(1, 2) for a in (low, high))
        boxes.append(jnp.stack([low, high], axis=1))
        low, high = low.min(axis=2), high.max(axis=2)
    return _Tree(boxes[::-1], points, rows)


def _visit(
    tree: _Tree, state: _State, level: int, node: Array, point: Array, row: Array
) -> tuple[_State, Array, Array]:
    """Account for the newly ordered `point` below `node`, and return what is farthest there."""
    if level == len(tree.boxes):
        old, rows = get_at(state.nearest, node), get_at(tree.rows, node)
        new = squared_norm(get_at(tree.points, node) - point[:, None])[None]
        new = jnp.minimum(old, jnp.concatenate([new, jnp.maximum(old[:-1], new)]))  # sorted insert
        nearest = put_at(state.nearest, node, jnp.where(rows[None] == row, _ORDERED, new))
        return state._replace(nearest=nearest), *_farthest(get_at(nearest, node)[-1], rows)

    low, high = get_at(tree.boxes[level], node)
    gap = squared_norm(point[:, None] - jnp.clip(point[:, None], low, high))
    distances, rows = (get_at(a, node) for a in state.farthest[level])
    flags = jnp.uint32(1) << jnp.arange(len(rows), dtype=jnp.uint32)
    pending = jnp.sum(jnp.where((gap < distances) | (rows == row), flags, 0), dtype=jnp.uint32)

    def visit_child(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        pending, state = carry
        child = (31 - lax.clz(pending & -pending)).astype(jnp.int32)
        state, *found = _visit(tree, state, level + 1, node * len(rows) + child, point, row)
        distance, who = (
            lax.dynamic_update_slice(a, b[None, None], (node, child), allow_negative_indices=False)
            for a, b in zip(state.farthest[level], found, strict=True)
        )
        farthest = [*state.farthest[:level], (distance, who), *state.farthest[level + 1 :]]
        return pending & (pending - 1), state._replace(farthest=farthest)

    _, state = lax.while_loop(lambda carry: carry[0] != 0, visit_child, (pending, state))
    return state, *_farthest(*(get_at(a, node) for a in state.farthest[level]))


def _farthest(distances: Array, rows: Array) -> tuple[Array, Array]:
    """The greatest distance along the last axis, and the lowest row that has it."""

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(wins, a[0], b[0]), lax.select(wins, a[1], b[1])

    worst = np.array(-np.inf, distances.dtype), np.int32(0)
    return lax.reduce((distances, rows), worst, better, (distances.ndim - 1,))
