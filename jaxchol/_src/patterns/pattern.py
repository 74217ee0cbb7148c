"""Sparsity patterns: padded blocks for XLA, and sparse matrices for work on the host."""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax import Array

from jaxchol._src.backend import hosts
from jaxchol._src.backend.padding import array_library, as_jax, inverse
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.geometry.balls import from_lists
from jaxchol._src.inputs.checks import ArrayLike

_MOST_BLOCKS = 4  # each is compiled on its own
_LEAST_SAVING = 2e6  # in squared widths: less does not repay a compilation


class Block(NamedTuple):
    """Supernodes padded to one size with -1. A lone column is a supernode of one member.

    A member conditions on all the rows before it, and the last row is always a member.
    """

    rows: ArrayLike  # (G, S) rows of x
    members: ArrayLike  # (G, M) places in `rows`


@pytree
class Pattern:
    """Which points condition which: the nonzeros of a Cholesky factor, as an integer pytree.

    Build one with `select_pattern`, `knn_pattern`, `ball_pattern`, `custom_pattern` or `thin`.
    One from `select_pattern` may also hold shared points, on which every column conditions.

    Attributes:
        order: Rows of x, shape (N,), in elimination order. Each conditions on later ones only.
        groups: Shape (N,): the number of each row's supernode, counted from 0.

    >>> pattern = jc.knn_pattern([0.0, 1.0, 3.0, 10.0], k=1)
    >>> pattern.order.tolist(), pattern.nnz
    ([1, 2, 3, 0], 7)
    """

    order: Array
    groups: Array
    _blocks: tuple[Block, ...]
    # Where hosts share the columns, lest one host have to ask the others.
    _nonzeros: int | None = static(default=None)
    _shared: Array | None = None  # (m,) rows of x, padded with -1

    @property
    def nnz(self) -> ArrayLike:
        """The number of nonzeros, diagonal included: an `int`, unless the pattern is traced.

        Each shared point counts once in every column.
        """
        library = array_library(self)
        total = 0
        if self._shared is not None:
            total = (library.asarray(self._shared) >= 0).sum() * len(self.order)
        if self._nonzeros is not None:
            return self._nonzeros + (int(total) if library is np else total)
        for rows, members in jax.tree.map(library.asarray, self._blocks):
            counts = library.take_along_axis((rows >= 0).cumsum(axis=1), members, axis=1)
            total += (counts * (members >= 0)).sum()
        return int(total) if library is np else total

    def to_scipy(self) -> "scipy.sparse.csc_array":
        """The nonzeros as a boolean lower-triangular matrix, rows and columns in `order`."""
        refuse_shared("to_scipy", self._shared)
        return scipy.sparse.csc_array(Supernodes.of(self).columns().T[::-1, ::-1])

    def _sets_of(self, columns: ArrayLike) -> ArrayLike:
        """For each of these rows, those that it conditions on, padded with -1, and then itself."""
        xp, blocks = array_library(self, columns), self._whole_blocks()
        width = max(2, *(block.rows.shape[1] for block in blocks))
        groups, sets = xp.asarray(self.groups)[columns], columns[:, None]
        for block in blocks:
            rows = xp.asarray(block.rows)[groups % len(block.rows)]
            is_before = (rows == columns[:, None]).cumsum(axis=1, dtype=np.int8) == 0
            spare = (0, 0), (width - rows.shape[1], 0)
            rows = xp.pad(xp.where(is_before, rows, -1), spare, constant_values=-1)
            sets, groups = xp.where(groups[:, None] >= 0, rows, sets), groups - len(block.rows)
        return xp.column_stack([sets[:, :-1], columns])

    def _whole_blocks(self) -> tuple[Block, ...]:
        """Gathered if hosts share them, and then every host must call this."""
        if not hosts.is_shared(self._blocks[0].rows):
            return self._blocks
        return jax.tree.map(lambda a: hosts.gathered(a)[: len(self.order)], self._blocks)

    def __repr__(self) -> str:
        return f"Pattern(order={self.order!r})"


def check_pattern(name: str, pattern: Pattern, x: Array) -> None:
    if not isinstance(pattern, Pattern):
        raise ValueError(
            f"{name} must be a Pattern, but is a {type(pattern).__name__}. "
            "Build one with select_pattern, knn_pattern or, from lists, custom_pattern."
        )
    if pattern.order.shape != (len(x),):
        raise ValueError(
            f"{name} was made for {pattern.order.shape[-1]} points, but x has {len(x)} rows. "
            "Build it again from these points."
        )


def refuse_shared(name: str, shared: object) -> None:
    """For what has a meaning only where a pattern or a factor is sparse and nothing more."""
    if shared is not None:
        raise ValueError(
            f"{name} cannot take shared points, which add a dense part to the sparse factor. "
            "Build the pattern without shared=."
        )


def lone_block(rows: ArrayLike) -> Block:
    """Lone columns from rows (G, S): conditioning points, then the column's own."""
    return Block(rows, np.full((len(rows), 1), rows.shape[1] - 1, np.int32))


class Supernodes(NamedTuple):
    """A pattern on the host, with points named by rank (`order` reversed)."""

    order: np.ndarray
    groups: np.ndarray  # (N,) the supernode of each rank
    rows: "scipy.sparse.csr_array"  # (G, N) marks the ranks in each supernode, members included

    @classmethod
    def of(cls, pattern: Pattern) -> "Supernodes":
        order = np.asarray(pattern.order)
        ranks = np.append(inverse(order[::-1]), np.int32(-1))
        blocks = pattern._whole_blocks()
        parts = [marks(ranks[np.asarray(block.rows)], len(order)) for block in blocks]
        groups = np.asarray(pattern.groups)[order[::-1]]
        return cls(order, groups, scipy.sparse.vstack(parts, "csr"))

    def members(self) -> "scipy.sparse.csr_array":
        """Shape (G, N): marks the members of each supernode."""
        return marks(self.groups[:, None], self.rows.shape[0]).T.tocsr()

    def columns(self) -> "scipy.sparse.csr_array":
        """Shape (N, N): row i marks rank i and the ranks that it conditions on."""
        rows = self.rows[self.groups]
        return rows if self.is_lone() else scipy.sparse.tril(rows, format="csr")

    def is_lone(self) -> bool:
        return self.rows.shape[0] == len(self.order)

    def blocks(self, chosen: np.ndarray) -> list[tuple[np.ndarray, Block]]:
        """The `chosen` supernodes in a few size classes, each with its supernodes' numbers."""
        self.rows.sort_indices()
        sizes = np.diff(self.rows.indptr)[chosen]
        by_rank = np.append(np.asarray(self.order, np.int32)[::-1], np.int32(-1))
        blocks, narrower = [], 0
        for width in _class_widths(sizes):
            numbers = chosen[(sizes > narrower) & (sizes <= width)]
            part = self.rows[numbers]
            ranks = _right_aligned(part.indices, np.diff(part.indptr))
            if self.is_lone():
                block = lone_block(by_rank[ranks])
            else:
                is_member = (self.groups[ranks] == numbers[:, None]) & (ranks >= 0)
                members = _right_aligned(is_member.nonzero()[1], is_member.sum(axis=1))
                block = Block(by_rank[ranks], members)
            blocks.append((numbers, block))
            narrower = width
        return blocks

    def pattern(self) -> Pattern:
        numbers, blocks = zip(*self.blocks(np.arange(self.rows.shape[0])), strict=True)
        groups = inverse(np.concatenate(numbers))[self.groups][inverse(self.order[::-1])]
        return as_jax(Pattern(as_jax(self.order.astype(np.int32)), groups, blocks))


def marks(table: np.ndarray, n: int) -> "scipy.sparse.csr_array":
    """The boolean matrix of `n` columns whose row i marks the entries of `table[i]` but for -1."""
    present = table >= 0
    return from_lists(table[present], present.sum(axis=1), n)


def _right_aligned(entries: np.ndarray, counts: np.ndarray) -> np.ndarray:
    table = np.full((len(counts), counts.max()), -1, np.int32)
    table[np.arange(counts.max(), 0, -1) <= counts[:, None]] = entries
    return table


def _class_widths(sizes: np.ndarray) -> list[int]:
    """Split off size classes one by one, while that saves much of the work on padding."""
    options, counts = np.unique(sizes, return_counts=True)

    def work(widths: list[int]) -> float:
        return counts @ np.take(widths, np.searchsorted(widths, options)).astype(float) ** 2

    widths = [int(options[-1])]
    while len(widths) < _MOST_BLOCKS:
        split = min((sorted([*widths, int(option)]) for option in options), key=work)
        if work(widths) - work(split) < max(0.15 * work(widths), _LEAST_SAVING):
            break
        widths = split
    return widths
