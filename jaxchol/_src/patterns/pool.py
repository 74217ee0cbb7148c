"""Build a pattern from its columns' nearest later rows, a batch at a time."""

import functools
from collections.abc import Callable

import numpy as np

from jaxchol._src.backend import hosts
from jaxchol._src.backend.compiling import is_outermost
from jaxchol._src.backend.padding import as_jax, batch_size, inverse, lendable
from jaxchol._src.geometry.balls import refuse_beyond_memory
from jaxchol._src.geometry.earlier import Neighbours
from jaxchol._src.geometry.search import Search, prepare_search
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.field import Field, kinds_of
from jaxchol._src.patterns.pattern import Block, Pattern, lone_block

_MOST_GAPS = 2048
_MOST_KEPT = 2**26  # candidates; more are searched for again whenever they are needed


class Pool:
    """An order and `count` candidates of each output for each column, seldom all held at once.

    On a mesh of several hosts, each host deals only with its own devices' columns.
    """

    def __init__(
        self, places: ArrayLike, search: Search, p: int, order: ArrayLike, field: Field | None
    ) -> None:
        (count,), exact, mesh, _ = search
        kinds = field and kinds_of(field.kernel, field.x)
        # Shared points' features fill the caches, so then near columns of all scales go together.
        in_spans = not (field and isinstance(field.kernel, Residual))
        self._n, self._count = len(places), count
        self.width = count * (kinds.outputs.count if kinds else 1)
        self._hosts = hosts.hosts_of(mesh) if is_outermost() else None
        self.mesh = hosts.on_this_host(mesh) if self._hosts else mesh  # for the work on a batch
        self.batch = batch_size(hosts.part_length(self._n, self._hosts) if self._hosts else self._n)
        self._search = Search((count,), exact, self.mesh, self.batch)
        self._ordered = functools.partial(Neighbours.of, places, p, order, kinds, exact, in_spans)
        self.is_reused = False  # then its tables are kept, unless they are very large
        self._kept: dict[int, ArrayLike] = {}
        if count and is_outermost():
            prepare_search(places, self._search)

    @functools.cached_property
    def _neighbours(self) -> Neighbours:
        return self._ordered()

    def table(self, start: int, stop: int) -> ArrayLike:
        """These columns' candidates, and then their own rows."""
        if (table := self._kept.get(start)) is None:
            table = self._neighbours.table(slice(start, stop), self._search)
        if self.is_reused and self._n * self.width <= _MOST_KEPT:
            self._kept[start] = table
        return table

    def gaps(self) -> np.ndarray:
        """From evenly spaced columns to their nearest candidates, or zero if they have none."""
        every, x = -(-self._n // min(self.batch, _MOST_GAPS)), self._neighbours.x
        table = self._neighbours.table(slice(0, None, every), self._search)
        nearest = table[:, : max(self.width, 1) : max(self._count, 1)]
        gaps = np.linalg.norm(x[nearest] - x[table[:, -1:]], axis=2)
        gaps = np.where((nearest >= 0) & (gaps > 0), gaps, np.inf)
        return np.nan_to_num(gaps.min(axis=1), posinf=0)

    def pattern(self, choose: Callable[[ArrayLike], ArrayLike], k: int) -> Pattern:
        """`choose` cuts a `table` down to k candidates and the column's own row."""
        n, size, (order, own, *_) = self._n, min(k, self.width) + 1, self._neighbours

        def rows_of(columns: range) -> np.ndarray:
            refuse_beyond_memory(len(columns) * size / 4, "Lower k.")
            rows = lendable((len(columns), size), np.int32, -1)
            for start in range(columns.start, min(columns.stop, n), self.batch):
                part = choose(self.table(start, min(start + self.batch, columns.stop)))
                rows[start - columns.start :][: len(part)] = part
            return rows

        def members_of(columns: range) -> np.ndarray:
            return np.where(np.array(columns)[:, None] < n, size - 1, -1).astype(np.int32)

        if self._hosts is None:
            rows = rows_of(range(n)) if is_outermost() else choose(self.table(0, n))
            return as_jax(Pattern(order, inverse(own), (lone_block(rows),)))
        rows = hosts.shared(rows_of, n, size, self._hosts)
        block = Block(rows, hosts.shared(members_of, n, 1, self._hosts))
        here = sum(np.count_nonzero(np.asarray(part.data) >= 0) for part in rows.addressable_shards)
        nonzeros = int(hosts.gathered(np.array([here], np.uint32)).sum(dtype=np.int64))
        return Pattern(as_jax(order), as_jax(inverse(own)), (block,), nonzeros)
