"""Patterns that need no kernel: nearest neighbours, balls, and the caller's own lists."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxchol._src.backend.compiling import at_once, compiled, is_outermost
from jaxchol._src.backend.control_flow import fori_loop, get_at
from jaxchol._src.backend.padding import inverse, limited, pad_rows, padded, round_up
from jaxchol._src.geometry.balls import within_below
from jaxchol._src.geometry.earlier import Neighbours
from jaxchol._src.geometry.maximin import Ordering, ordered
from jaxchol._src.geometry.search import Search
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.patterns.pattern import Pattern, Supernodes, marks
from jaxchol._src.patterns.pool import Pool


def knn_pattern(
    x: ArrayLike, k: int, p: int = 1, *, order: Ordering | ArrayLike | None = None
) -> Pattern:
    """Condition each point on the k nearest of those after it.

    To measure distance as an anisotropic kernel does, pass `kernel.coordinates(x)`.

    Args:
        x: Points, shape (N, D) or (N,).
        k: Conditioning points for each column; the last columns have fewer.
        p: The p of the maximin ordering.
        order: A permutation (N,) or an `Ordering`, in place of `maximin(x, p)`.

    >>> jc.knn_pattern(np.linspace(0, 6, 200), k=20).nnz
    3990
    """
    x = checks.sites(x)
    k = limited(checks.count("k", k), len(x) - 1)
    order = None if order is None else permutation(order, x)
    pool = Pool(x, Search((k,), True, None), checks.count("p", p, least=1), order, None)
    return pool.pattern(lambda table: table, k)


def ball_pattern(
    x: ArrayLike,
    rho: float,
    p: int = 1,
    aggregate: float | None = None,
    *,
    order: Ordering | ArrayLike | None = None,
) -> Pattern:
    """Condition point i on the later points within `rho * lengths[i]` of it.

    The size depends on the data, so this runs outside `jit`.

    Args:
        x: Points, shape (N, D) or (N,).
        rho: The radius, in units of the distance to the p-th nearest later point.
        p: The p of the maximin ordering and its lengths.
        aggregate: The lambda (at least 1) that forms supernodes; 1.5 is usual. Each column not yet
            in a group, first to last, gathers the free points in its ball whose length is at most
            lambda times its own. A group shares the union of its members' balls.
        order: A permutation (N,) or an `Ordering`, in place of `maximin(x, p)`.

    >>> x = np.random.default_rng(0).random((200, 2))
    >>> jc.ball_pattern(x, 2).nnz < jc.ball_pattern(x, 2, aggregate=1.5).nnz
    True
    """
    if not is_outermost():
        with at_once("ball_pattern", "Its size depends on x.", x, rho, aggregate, order):
            return ball_pattern(x, rho, p, aggregate, order=order)
    x, p = checks.sites(x), checks.count("p", p, least=1)
    if np.ndim(rho) or not 0 < rho < np.inf:
        raise ValueError(f"rho must be a positive number, but is {rho}. Try 2 to 4.")
    if aggregate is not None and not 1 <= aggregate < np.inf:
        raise ValueError(f"aggregate must be None or at least 1, but is {aggregate}. Try 1.5.")
    order = ordered(x, p) if order is None else order
    by_rank = np.asarray(permutation(order, x))[::-1]
    points = np.asarray(x)[by_rank]
    if isinstance(order, Ordering):
        lengths = np.asarray(order.lengths)[by_rank]
    else:
        neighbours = Neighbours.of(points, 1, np.arange(len(x), dtype=np.int32)[::-1], None, True)
        table = neighbours.table(slice(None), Search((p,), True, None))
        pth = table[inverse(table[:, -1]), -2]
        lengths = np.where(pth < 0, np.inf, np.linalg.norm(points - points[pth], axis=1))
    balls = within_below(points, float(rho) * lengths)
    if aggregate is None:
        return Supernodes(by_rank[::-1], np.arange(len(x)), balls).pattern()
    groups = _lambda_groups(balls, lengths, aggregate)
    members = marks(groups[:, None], groups.max() + 1).T.tocsr()
    return Supernodes(by_rank[::-1], groups, members @ balls).pattern()


def _lambda_groups(
    balls: "scipy.sparse.csr_array", lengths: np.ndarray, aggregate: float
) -> np.ndarray:
    sizes = np.diff(balls.indptr)
    alike = lengths[balls.indices] <= aggregate * np.repeat(lengths, sizes)
    starts = np.append(0, alike.cumsum())[balls.indptr].astype(np.int32)
    entries = balls.indices[alike].astype(np.int32)
    entries = pad_rows(entries, round_up(len(entries), 1))
    leaders = np.asarray(_leaders(padded(starts), entries, len(lengths)))[: len(lengths)]
    return np.unique(leaders, return_inverse=True)[1]


@compiled()
def _leaders(starts: Array, entries: Array, n: int) -> Array:
    """For each rank, the highest rank that gathers it while free itself."""

    def gather(step: Array, leaders: Array) -> Array:
        rank = (n - 1 - step).astype(np.int32)
        start = get_at(starts, rank)
        stop = jnp.where(get_at(leaders, rank) < 0, get_at(starts, rank + 1), start)
        return fori_loop(start, stop, lambda i, now: now.at[entries[i]].max(rank), leaders)

    return fori_loop(0, n, gather, jnp.full_like(starts, -1))


def custom_pattern(order: Ordering | ArrayLike, neighbours: Sequence[ArrayLike]) -> Pattern:
    """A pattern from your own lists, to use as it is or as candidates for `thin`.

    Args:
        order: A permutation (N,) or an `Ordering`.
        neighbours: For each row of x, the rows that it conditions on, all later in `order`: N
            lists, or an array (N, C) padded with -1. Repeats and the row itself are ignored.

    >>> jc.custom_pattern([2, 0, 1], [[1], [], [0, 1]]).nnz
    6
    """
    n = len(neighbours)
    by_rank = np.asarray(permutation(order, neighbours))[::-1]
    lists = [np.asarray(row) for row in neighbours]
    entries = np.concatenate([np.zeros(0, int), *(row.ravel() for row in lists if row.size)])
    if entries.dtype.kind not in "iu" or any(row.ndim != 1 for row in lists):
        raise ValueError("neighbours must hold one list of whole row numbers for each row of x.")
    owners = np.repeat(np.arange(n), [len(row) for row in lists])[entries != -1]
    entries, ranks = entries[entries != -1], inverse(by_rank)
    bad = (entries < 0) | (entries >= n) | (ranks[entries.clip(0, n - 1)] > ranks[owners])
    if bad.any():
        raise ValueError(
            f"neighbours of row {owners[bad][0]} include {entries[bad][0]}, which is not a row "
            "after it in order. Keep later rows only."
        )
    places = ranks[owners], ranks[entries]
    pairs = scipy.sparse.csr_array((np.ones(len(owners), bool), places), (n, n))
    rows = pairs + scipy.sparse.eye_array(n, dtype=bool, format="csr")
    return Supernodes(by_rank[::-1], np.arange(n), rows).pattern()


def permutation(order: Ordering | ArrayLike, x: ArrayLike) -> Array:
    n = len(x)
    order = checks.indices("order", order.order if isinstance(order, Ordering) else order, n)
    if len(order) != n:
        raise ValueError(f"order must be a permutation of {n} rows, but has {len(order)} entries.")
    if not checks.is_traced(order) and not (counts := np.bincount(order, minlength=n)).all():
        raise ValueError(
            f"order must be a permutation, but repeats row {counts.argmax()} and lacks row "
            f"{counts.argmin()}. List each row once."
        )
    return order
