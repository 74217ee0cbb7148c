"""For each point in an ordering, the points near it that it may condition on."""

import math
from typing import NamedTuple

import numpy as np

from jaxchol._src.backend.padding import array_library, as_jax, inverse
from jaxchol._src.geometry.outputs import coarse_to_fine, indices_of, nearest_of_each
from jaxchol._src.geometry.search import Index, Search
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED, Kinds

_SPAN = 1.25  # ranks within this factor stand together in the table
_COARSEST = 128


class Neighbours(NamedTuple):
    """An order, ready to give any of its columns their nearest later rows."""

    order: ArrayLike
    own: ArrayLike  # the columns' rows: coarse to fine, and within that by place, for the caches
    x: ArrayLike
    ranks: ArrayLike
    indices: tuple[Index, ...]
    is_valid: ArrayLike  # traced input may not be

    @classmethod
    def of(
        cls,
        x: ArrayLike,
        p: int,
        order: ArrayLike | None,
        kinds: Kinds | None,
        exact: bool,
        in_spans: bool = True,
    ) -> "Neighbours":
        """The order is by default maximin's. Unless `in_spans`, the columns go by place alone."""
        n = len(x)
        tree, picks = coarse_to_fine(x, kinds, n if order is None else 0, exact, p)
        xp = array_library(x, tree, picks, order, kinds)
        by_rank = picks if order is None else xp.asarray(order)[::-1]
        x, ranks = xp.asarray(x), xp.asarray(inverse(by_rank))
        is_valid = xp.isfinite(x).all() & (by_rank[ranks] == np.arange(n, dtype=np.int32)).all()
        indices = as_jax(indices_of(tree, ranks, kinds))
        own = _by_span(tree.rows, ranks * int(in_spans))
        return cls(by_rank[::-1], own, x, ranks, indices, is_valid)

    def table(self, columns: slice, search: Search) -> ArrayLike:
        """Each column's rows of each output, nearest first and padded with -1; then its own."""
        own, xp = self.own[columns], array_library(self)
        table = own[:, None]
        if any(search.counts):
            near = nearest_of_each(self.indices, self.x[own], self.ranks[own, None], search)
            table = xp.hstack([near, table])
        return table if xp is np else xp.where(self.is_valid, table, FAILED)


def order_by_place(x: np.ndarray, kinds: Kinds | None) -> np.ndarray:
    """The maximin order with each span of ranks sorted by place: as good, and kind to caches."""
    tree, by_rank = coarse_to_fine(x, kinds, len(x), False)
    if kinds and kinds.outputs.are_slopes:  # a span could mix the values with them
        return by_rank[::-1]
    ranks = inverse(by_rank)
    own = _by_span(tree.rows, ranks)
    return np.append(by_rank[:_COARSEST], own[ranks[own] >= _COARSEST])[::-1]


def order_without(
    x: ArrayLike, is_absent: ArrayLike, p: int, kinds: Kinds | None, exact: bool
) -> ArrayLike:
    """The maximin order with the absent rows first, where no row can condition on them.

    They are copies of the first present row, so that takes the place of row 0 as the coarsest.
    """
    by_rank = coarse_to_fine(x, kinds, len(x), exact, p)[1]
    xp = array_library(by_rank, is_absent)
    first = xp.argmin(is_absent).astype(np.int32)
    by_rank = xp.where(by_rank == 0, first, xp.where(by_rank == first, 0, by_rank))
    return by_rank[xp.argsort(xp.asarray(is_absent)[by_rank], stable=True)][::-1]


def _by_span(leaves: ArrayLike, ranks: ArrayLike) -> ArrayLike:
    xp, n = array_library(leaves, ranks), len(ranks)
    own = xp.asarray(leaves).ravel()
    spans = xp.log(xp.maximum(ranks[own % n], _COARSEST).astype(np.float32)) / math.log(_SPAN)
    return own[xp.argsort(xp.where(own < n, spans, 255).astype(np.uint8), stable=True)[:n]]
