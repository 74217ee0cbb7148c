"""Neighbour search on the host, by SciPy's k-d tree.

Where points have an order they arrive by *rank*, coarsest first: the reverse of the elimination
order, so that a point may condition on those of lower rank.
"""

import os
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from jaxchol._parallel import usable_cores

_GROWTH = 1.25  # each tree has this many times the points of the last, so most of them qualify
_NUMBERS_PER_QUERY = 2**21
_BYTES_PER_NONZERO = 48  # at the peak of building a pattern and its factor


def nearest(tree: KDTree, targets: np.ndarray, k: int) -> np.ndarray:
    """The k nearest points of the tree for each target, nearest first."""
    return _query(tree, targets, k)[1].astype(np.int32)


def nearest_by_products(points: np.ndarray, targets: np.ndarray, k: int) -> np.ndarray:
    """As `nearest`, by matrix products: in many dimensions a tree excludes nothing."""
    centre = points.mean(axis=0)
    points, found = points - centre, []
    norms = np.einsum("ij,ij->i", points, points)
    for part in _slices(targets - centre, len(points) // 8):
        distances = norms - 2 * part @ points.T
        rows = np.argpartition(distances, k - 1, axis=1)[:, :k]
        found.append(np.take_along_axis(rows, np.take_along_axis(distances, rows, 1).argsort(), 1))
    return np.concatenate(found).astype(np.int32)


def nearest_below(x: np.ndarray, by_rank: np.ndarray, k: int, start: int = 0) -> np.ndarray:
    """A row for each rank from `start`: its k nearest lower ranks, padded with -1, then itself.

    The entries are rows of `x`, which `by_rank` lists. The table runs from coarse to fine, and
    within that by place, so that its rows share cached points.
    """
    points = x[by_rank]
    table = np.full((len(points) - start, k + 1), -1, np.int32)
    filled = 0
    for tree, ranks in _batches(points, start):
        table[filled : filled + len(ranks), -1] = ranks
        pending, width = np.arange(filled, filled + len(ranks)), int(_GROWTH * k) + 2
        filled += len(ranks)
        while k and len(pending):
            short = []
            for slots in _slices(pending, width):
                own = table[slots, -1:]
                found = nearest(tree, points[own[:, 0]], width)
                keep = found < own
                keep &= keep.cumsum(axis=1, dtype=np.int32) <= k
                counts = keep.sum(axis=1, keepdims=True)
                part = np.full((len(slots), k), -1, np.int32)
                part[np.arange(k) < counts] = found[keep]
                table[slots, :k] = part
                short.append(slots[(counts < np.minimum(own, k))[:, 0]])
            pending, width = np.concatenate(short), 2 * width
    names = np.append(by_rank, -1)
    for part in _slices(table, k + 1):  # in place, as the table may be most of the memory in use
        part[:] = names[part]
    return table


def within_below(points: np.ndarray, radii: np.ndarray) -> csr_array:
    """The boolean matrix whose row i marks i and the lower ranks within `radii[i]` of it."""
    radii = radii * (1 + 8 * np.finfo(radii.dtype).eps)  # the boundary is inside, however it rounds
    batches = list(_batches(points, 0))
    counts = []
    for tree, ranks in batches:
        sample = ranks[:: len(ranks) // 32 + 1]
        counts.append(tree.query_ball_point(points[sample], radii[sample], return_length=True))
    expected = sum(len(b[1]) * c.mean() for b, c in zip(batches, counts, strict=True))
    refuse_beyond_memory(expected, "Lower rho, or use knn_pattern.")

    owners, sizes, entries = [], [], []
    for (tree, pending), count in zip(batches, counts, strict=True):
        width = int(1.1 * np.quantile(count, 0.9)) + 2
        while len(pending):
            short = []
            for ranks in _slices(pending, width):
                reach = radii[ranks].max() * 1.001 + 1e-150
                distances, found = _query(tree, points[ranks], width, reach)
                inside = distances <= radii[ranks, None]
                done = ~inside[:, -1] | (width >= tree.n)
                inside &= (found <= ranks[:, None]) & done[:, None]
                owners.append(ranks[done])
                sizes.append(inside.sum(axis=1)[done])
                entries.append(found[inside].astype(np.int32))
                short.append(ranks[~done])
            pending, width = np.concatenate(short), 2 * width
    columns, starts = np.concatenate(entries), np.append(0, np.concatenate(sizes).cumsum())
    rows = csr_array((np.ones(len(columns), bool), columns, starts), shape=(len(points),) * 2)
    return rows[np.argsort(np.concatenate(owners))]


def refuse_beyond_memory(nonzeros: float, advice: str) -> None:
    needed = nonzeros * _BYTES_PER_NONZERO
    available = 2**31 * _BYTES_PER_NONZERO  # what 32-bit indices can address
    if hasattr(os, "sysconf"):
        available = min(available, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if needed > available:
        raise ValueError(
            f"The pattern would have about {nonzeros:.2g} nonzeros and need {needed / 1e9:.0f} GB "
            f"of memory, where {available / 1e9:.0f} GB can be used. {advice}"
        )


def _batches(points: np.ndarray, start: int) -> Iterator[tuple[KDTree, np.ndarray]]:
    """Runs of ranks, sorted by place, each with a tree of all ranks up to its end."""
    while start < len(points):
        stop = min(max(int(_GROWTH * start), 128), len(points))
        tree = KDTree(points[:stop], balanced_tree=False)
        yield tree, tree.indices[tree.indices >= start]
        start = stop


def _slices(rows: np.ndarray, width: int) -> list[np.ndarray]:
    return np.array_split(rows, min(len(rows) * width // _NUMBERS_PER_QUERY + 1, len(rows)))


def _query(
    tree: KDTree, targets: np.ndarray, k: int, reach: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    workers = usable_cores() if len(targets) > 256 else 1
    distances, found = tree.query(targets, min(k, tree.n), 0, 2, reach, workers)
    return distances.reshape(len(targets), -1), found.reshape(len(targets), -1)
