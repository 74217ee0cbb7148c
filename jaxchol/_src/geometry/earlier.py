"""For each point in an ordering, the points near it that it may condition on."""

import math

import numpy as np

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, inverse
from jaxchol._src.geometry.balls import refuse_beyond_memory
from jaxchol._src.geometry.outputs import coarse_to_fine, indices_of, nearest_of_each
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED, Kinds

_SPAN = 1.25  # ranks within this factor stand together in the table
_COARSEST = 128


def later_neighbours(
    x: ArrayLike, k: int, p: int, order: ArrayLike | None, mesh: Devices, kinds: Kinds | None = None
) -> tuple[ArrayLike, ArrayLike]:
    """The order, by default maximin's, and a table: each row's k nearest later rows, then itself.

    Neighbours come nearest first, padded with -1. The table runs from coarse to fine, and within
    that by place, so that its rows share cached points. With `kinds`, there are k of each output.
    """
    n = len(x)
    refuse_beyond_memory(n * (k * (kinds.outputs.count if kinds else 1) + 1) / 4, "Lower k.")
    tree, picks = coarse_to_fine(x, kinds, n if order is None else 0, p)
    xp = array_library(x, tree, picks, order, kinds)
    by_rank = picks if order is None else xp.asarray(order)[::-1]
    x, ranks = xp.asarray(x), xp.asarray(inverse(by_rank))
    own = _by_span(tree.rows, ranks)
    table = own[:, None]
    if k:
        indices = indices_of(tree, ranks, kinds)
        table = xp.hstack([nearest_of_each(indices, x[own], ranks[own, None], (k,), mesh), table])
    valid = xp.isfinite(x).all() & (by_rank[ranks] == np.arange(n, dtype=np.int32)).all()
    return by_rank[::-1], table if xp is np else xp.where(valid, table, FAILED)


def order_by_place(x: np.ndarray, kinds: Kinds | None) -> np.ndarray:
    """The maximin order with each span of ranks sorted by place: as good, and kind to caches."""
    tree, by_rank = coarse_to_fine(x, kinds, len(x))
    if kinds and kinds.outputs.are_slopes:  # a span could mix the values with them
        return by_rank[::-1]
    ranks = inverse(by_rank)
    own = _by_span(tree.rows, ranks)
    return np.append(by_rank[:_COARSEST], own[ranks[own] >= _COARSEST])[::-1]


def _by_span(leaves: ArrayLike, ranks: ArrayLike) -> ArrayLike:
    xp, n = array_library(leaves, ranks), len(ranks)
    own = xp.asarray(leaves).ravel()
    spans = xp.log(xp.maximum(ranks[own % n], _COARSEST).astype(np.float32)) / math.log(_SPAN)
    return own[xp.argsort(xp.where(own < n, spans, 255).astype(np.uint8), stable=True)[:n]]
