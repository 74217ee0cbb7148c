"""The reverse maximin ordering.

Points sit in the leaves of a k-d tree whose nodes remember their farthest unordered point. Ordering
a point visits only the nodes that it could bring nearer, O(log N) of them on average.

In many dimensions that is most of them. An inexact ordering then visits only those that it could
bring much nearer, by a *slack* which rises and falls to keep the visits within a budget.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import get_at, put_at, repeat
from jaxchol._src.backend.fusing import fused
from jaxchol._src.backend.padding import array_library, as_jax, padded, unpadded
from jaxchol._src.geometry.children import for_each_marked, greatest, marked
from jaxchol._src.geometry.tree import LEAVES_A_POINT, MOST_EXACT_DIMENSIONS, Tree, build, tree_size
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned, names_of

_ORDERED = -1.0  # the squared distance of a point that already has its place
_SLACK_STEP, _MOST_SLACK = 1.05, 1e6


class Ordering(NamedTuple):
    """An elimination order: a point may condition only on points after it.

    Attributes:
        order: Rows of x, shape (N,), from first to last.
        lengths: Shape (N,), in the caller's row order: each row's distance to the p-th nearest
            point after it, or infinity if there are fewer. `lengths[order]` rises for maximin.
    """

    order: Array
    lengths: Array


def maximin(
    x: ArrayLike, p: int = 1, *, initial: ArrayLike | None = None, exact: bool = True
) -> Ordering:
    """Order points from fine to coarse.

    The order fills from its end, each time with the point whose p-th nearest ordered point is
    farthest. Ties go to the lowest row, so without `initial`, `order[-1] == 0`.

    Args:
        x: Points, shape (N, D) or (N,).
        p: Which neighbour's distance counts. 2 is robust to near-duplicates.
        initial: Points (M, D) that count as already ordered, after all of `x`.
        exact: False allows an approximate order in 5 or more dimensions, where the exact one
            approaches O(N^2). It is deterministic, and its lengths can only be too long.

    >>> order, lengths = jc.maximin([0.0, 1.0, 3.0, 10.0])
    >>> order.tolist(), lengths.tolist()
    ([1, 2, 3, 0], [inf, 1.0, 3.0, 10.0])
    """
    p = checks.count("p", p, least=1)
    if initial is None:
        return ordered(checks.sites(x), p, None, exact)
    initial, x = aligned("initial", initial, names_of(x)), checks.points("x", x)
    return ordered(x, p, checks.points("initial", initial, like=x, allow_empty=True), exact)


def ordered(x: ArrayLike, p: int, initial: ArrayLike | None = None, exact: bool = True) -> Ordering:
    """`maximin` of checked arguments."""
    picks, lengths = unpadded(pick_coarsest(x, len(x), p, initial, exact)[1:], len(x))
    return as_jax(Ordering(picks[::-1], lengths))


def pick_coarsest(
    x: ArrayLike, count: int, p: int = 1, initial: ArrayLike | None = None, exact: bool = True
) -> tuple[Tree, Array, Array]:
    """The tree of x, the first `count` rows from coarse to fine, and the lengths. All is padded."""
    n = len(x)
    x = array_library(x).resize(x, (tree_size(n), x.shape[1]))  # repeats change no box
    given = 0 if initial is None else len(initial)
    if initial is not None and given:
        # Sorted initial points would each bring a whole side nearer.
        initial = array_library(initial).asarray(initial)
        initial = padded(initial[np.random.default_rng(0).permutation(given)])
    exact = bool(exact) or x.shape[1] <= MOST_EXACT_DIMENSIONS
    return _pick(x, n, count, initial if given else None, given, p=p, exact=exact)


class _State(NamedTuple):
    farthest: list[tuple[Array, Array]]  # for each level: (nodes, children) distances and rows
    nearest: Array  # (leaves, p, leaf size): the p least squared distances to ordered points
    slack: Array | None = None
    visits: Array | None = None  # to leaves, for the last point


@compiled("p", "exact", work="one loop")
def _pick(
    x: Array, n: int, count: int, initial: Array | None, given: int, p: int, exact: bool
) -> tuple[Tree, Array, Array]:
    x, initial = lax.stop_gradient((x, initial))
    tree = build(x)
    distance = jnp.where(tree.rows < n, jnp.inf, _ORDERED).astype(x.dtype)
    nearest = jnp.repeat(distance[:, None], p, axis=1)
    farthest: list[tuple[Array, Array]] = []
    rows = tree.rows
    for box in reversed(tree.boxes):
        distance, rows = (a.reshape(len(box), -1) for a in greatest(distance, rows))
        farthest.insert(0, (distance, rows))
    budget = () if exact else (jnp.ones((), x.dtype), jnp.int32(0))
    start = _State(farthest, nearest, *budget), *greatest(distance[0], rows[0])
    picks, lengths = fused(_pick_in_turn, (tree, x, count, initial, given, start))
    valid = jnp.isfinite(x).all() & (initial is None or jnp.isfinite(initial).all())
    return tree, picks, jnp.where(valid, jnp.sqrt(lengths), jnp.nan)


def _pick_in_turn(arguments: tuple) -> tuple[Array, Array]:
    tree, x, count, initial, given, start = arguments
    root, none = jnp.int32(0), jnp.int32(-1)

    def given_point(i: Array, now: tuple) -> tuple:
        return _visit(tree, now[0], 0, root, get_at(initial, i), none)

    start = start if initial is None else repeat(0, given, given_point, start)

    def pick(i: Array, carry: tuple) -> tuple:
        (state, distance, row), picks, lengths = carry
        state, *farthest = _visit(tree, state, 0, root, get_at(x, row), row)
        picks, lengths = put_at(picks, i, row), put_at(lengths, row, distance)
        return (_budgeted(state, i), *farthest), picks, lengths

    carry = start, jnp.zeros(len(x), jnp.int32), jnp.zeros(len(x), x.dtype)
    return repeat(0, count, pick, carry)[1:]


def _budgeted(state: _State, picked: Array) -> _State:
    """The first points may visit more leaves, since each is nearest to more."""
    if state.slack is None or state.visits is None:
        return state
    is_over = state.visits // LEAVES_A_POINT > 2 * len(state.nearest) // (picked + 1)
    slack = jnp.where(is_over, state.slack * _SLACK_STEP, state.slack / _SLACK_STEP)
    return state._replace(slack=slack.clip(1, _MOST_SLACK), visits=jnp.zeros_like(state.visits))


def _visit(
    tree: Tree, state: _State, level: int, node: Array, point: Array, row: Array
) -> tuple[_State, Array, Array]:
    """Account for the newly ordered `point` below `node`, and return what is farthest there."""
    if level == len(tree.boxes):
        old, rows = get_at(state.nearest, node), get_at(tree.rows, node)
        new = tree.gaps(level, node, point)[None]
        new = jnp.minimum(old, jnp.concatenate([new, jnp.maximum(old[:-1], new)]))  # sorted insert
        nearest = put_at(state.nearest, node, jnp.where(rows[None] == row, _ORDERED, new))
        visits = None if state.visits is None else state.visits + 1
        state = state._replace(nearest=nearest, visits=visits)
        return state, *greatest(get_at(nearest, node)[-1], rows)

    gap = tree.gaps(level, node, point) * (1 if state.slack is None else state.slack)
    distances, rows = (get_at(a, node) for a in state.farthest[level])

    def visit_child(child: Array, state: _State) -> _State:
        state, *found = _visit(tree, state, level + 1, node * len(rows) + child, point, row)
        distance, who = (
            lax.dynamic_update_slice(a, b[None, None], (node, child), allow_negative_indices=False)
            for a, b in zip(state.farthest[level], found, strict=True)
        )
        farthest = [*state.farthest[:level], (distance, who), *state.farthest[level + 1 :]]
        return state._replace(farthest=farthest)

    state = for_each_marked(marked((gap < distances) | (rows == row)), visit_child, state)
    return state, *greatest(*(get_at(a, node) for a in state.farthest[level]))
