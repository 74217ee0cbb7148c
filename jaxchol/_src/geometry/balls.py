"""The points within a radius, by SciPy's k-d tree: their number depends on the data.

Points arrive by *rank*, coarsest first: the reverse of the elimination
order, so that a point may condition on those of lower rank.
"""

from __future__ import annotations

import itertools
import os

import numpy as np
import scipy

from jaxchol._src.backend.devices import usable_cores

_GROWTH = 1.25  # each tree has this many times the points of the last, so most of them qualify
_LEAF = 32
_NUMBERS_PER_QUERY = 2**19
_BYTES_PER_NONZERO = 48  # at the peak of building a pattern and its factor


def within_below(points: np.ndarray, radii: np.ndarray) -> scipy.sparse.csr_array:
    """The boolean matrix whose row i marks i and the lower ranks within `radii[i]` of it."""
    radii = radii * (1 + 8 * np.finfo(radii.dtype).eps)  # the boundary is inside, however it rounds

    batches, counts, expected = [_batch(points, span) for span in _spans(len(points))], [], 0.0
    for tree, ranks in batches:
        sample = ranks[:: len(ranks) // 32 + 1]
        counts.append(tree.query_ball_point(points[sample], radii[sample], return_length=True))
        expected += len(ranks) * counts[-1].mean()
    refuse_beyond_memory(expected, "Lower rho, or use knn_pattern.")

    owners, sizes, entries = [], [], []
    for (tree, pending), count in zip(batches, counts, strict=True):
        width = int(1.1 * np.quantile(count, 0.9)) + 2  # those that fill it are searched again
        while len(pending):
            ranks, pending = np.split(pending, [_NUMBERS_PER_QUERY // width + 1])
            reach, places = radii[ranks].max() * 1.001 + 1e-150, range(1, min(width, tree.n) + 1)
            distances, found = tree.query(points[ranks], places, 0, 2, reach, usable_cores())
            inside = distances <= radii[ranks, None]
            done = ~inside[:, -1] | (width >= tree.n)
            inside &= (found <= ranks[:, None]) & done[:, None]
            found = np.sort(np.where(inside, found.astype(np.int32), -1))
            owners.append(ranks[done])
            sizes.append(inside.sum(axis=1)[done])
            entries.append(found[found >= 0])
            width, pending = width * (1 + (done.mean() < 0.5)), np.append(pending, ranks[~done])
    rows = from_lists(np.concatenate(entries), np.concatenate(sizes), len(points))
    return rows[np.argsort(np.concatenate(owners))]


def from_lists(entries: np.ndarray, counts: np.ndarray, n: int) -> scipy.sparse.csr_array:
    """The boolean matrix of `n` columns whose row i marks the next `counts[i]` of the entries."""
    starts = np.append(0, counts.cumsum())
    # SciPy would widen the entries to the type of the starts.
    starts = starts.astype(scipy.sparse.get_index_dtype(maxval=starts[-1]))
    return scipy.sparse.csr_array((np.ones(len(entries), bool), entries, starts), (len(counts), n))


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


def _spans(n: int) -> list[range]:
    stops = [0]
    while stops[-1] < n:
        stops.append(min(max(int(_GROWTH * stops[-1]), 128), n))
    return [range(*ends) for ends in itertools.pairwise(stops)]


def _batch(points: np.ndarray, span: range) -> tuple[scipy.spatial.KDTree, np.ndarray]:
    """A tree of all ranks up to the span's end, and the span's own ranks, sorted by place."""
    tree = scipy.spatial.KDTree(points[: span.stop], _LEAF, balanced_tree=False)
    return tree, tree.indices[tree.indices >= span.start].astype(np.int32)
