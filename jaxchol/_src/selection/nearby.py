"""Select for many targets, each among the sites near it."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR
from jaxchol._src.backend.padding import array_library, as_jax, limited, pad_rows
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.geometry.outputs import coarse_to_fine, indices_of, nearest_of_each
from jaxchol._src.geometry.search import NEVER, Index, Search, nearest_by_products, scale_limits
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED, Field, Kinds
from jaxchol._src.selection.candidates import Candidates
from jaxchol._src.selection.one_target import Conditioned, select_for_one

CANDIDATES_PER_PICK = 3
_COARSER_SCALES = 4
_COARSE_SHARE = 0.4  # of the candidates
_MOST_DIMENSIONS_FOR_SCALES = 8  # in more, near and far differ little, and ordering is slow
_MOST_TREE_DIMENSIONS = 20
_FEW_TARGETS, _MANY_TARGETS = 128, 4096  # the only two batch sizes that are ever compiled


def nearest_count(candidates: int | None, k: int) -> tuple[int]:
    """The argument `candidates`, as the count at a single scale."""
    if candidates is None:
        return (CANDIDATES_PER_PICK * k,)
    return (checks.count("candidates", candidates, least=k),)


def scale_counts(total: int, places: ArrayLike) -> tuple[int, ...]:
    """How many of about `total` candidates to take from these sites at each scale."""
    total += -total % VECTOR  # selection pads to that anyway
    if len(places) <= total or places.shape[1] > _MOST_DIMENSIONS_FOR_SCALES:
        return (total,)
    each = math.floor(_COARSE_SHARE * total / _COARSER_SCALES)
    return (total - _COARSER_SCALES * each, *[each] * _COARSER_SCALES)


def batch_for(targets: ArrayLike) -> int:
    return _FEW_TARGETS if len(targets) <= _MANY_TARGETS // 2 else _MANY_TARGETS


@pytree
class Sites:
    """Points in the kernel's geometry, ready to give any target its candidates."""

    index: tuple[Index, ...] | Array  # for each output; in many dimensions, the points themselves
    count: Array  # of the sites; negative if traced input was not valid
    counts: tuple[int, ...] = static()  # at each scale
    exact: bool = static()

    @classmethod
    def of(
        cls, places: ArrayLike, counts: tuple, offered: ArrayLike, kinds: Kinds | None, exact: bool
    ) -> "Sites":
        """`offered` (N,) marks the rows to find: all, or the first at each place."""
        n, xp = len(places), array_library(places, offered)
        counts = counts if len(counts) > 1 else (limited(counts[0], n),)
        count = xp.where(xp.isfinite(places).all(), offered.sum(dtype=np.int32), -1)
        if not cls.can_skip_rows(places, kinds):
            far = 100 * places.max(axis=0, keepdims=True) - 99 * places.min(axis=0, keepdims=True)
            places = xp.where(offered[:, None], places, far)
            return as_jax(cls(places, count, (min(counts[0], n),), exact))
        ranked = scale_limits(np.array([n], np.int32), counts)[0, 1] if len(counts) > 1 else 0
        tree, picks = coarse_to_fine(places, kinds, int(ranked), exact)
        xp, ranks = array_library(tree, picks, offered), np.arange(ranked, dtype=np.int32)
        known: ArrayLike = np.full(n, ranked, np.int32)
        if xp is np:
            known[picks] = ranks
        else:
            known = jnp.asarray(known).at[picks].set(ranks)
        indices = indices_of(tree, xp.where(offered, known, NEVER), kinds)
        return as_jax(cls(indices, count, counts, exact))

    @property
    def width(self) -> int:
        """The number of a target's candidates."""
        return sum(self.counts) * (len(self.index) if isinstance(self.index, tuple) else 1)

    @staticmethod
    def can_skip_rows(places: ArrayLike, kinds: Kinds | None) -> bool:
        """Only a tree can, and in many dimensions there is none unless outputs need it."""
        return kinds is not None or places.shape[1] <= _MOST_TREE_DIMENSIONS

    def near(self, places: ArrayLike, mesh: Devices) -> ArrayLike:
        """The candidates' rows (M, C) for targets in the same geometry, padded with -1."""
        if isinstance(self.index, tuple):
            xp = array_library(self.count)
            limits = scale_limits(xp.asarray(self.count)[None], self.counts)
            limits = xp.where(limits >= xp.asarray(self.count), NEVER, limits)
            limits = xp.broadcast_to(limits, (len(places), len(self.counts)))
            search = Search(self.counts, self.exact, mesh, batch_for(places))
            rows = nearest_of_each(self.index, places, limits, search)
        else:
            rows = nearest_by_products(self.index, places, self.counts[0], mesh)
        return jnp.where(self.count >= 0, rows, FAILED) if checks.is_traced(self, rows) else rows


def select_among(field: Field, target: Array, rows: Array, k: int) -> tuple[Conditioned, Array]:
    """The selection among `rows` for one noise-free target, and its picks' rows, or -1."""
    rows = pad_rows(rows, len(rows) + -len(rows) % VECTOR, -1)
    pool = Candidates(field.kernel, field.points_at(rows), field.noise_at(rows), rows >= 0)
    picked = select_for_one(pool, target, jnp.zeros((), target.dtype), k, keep_positive=False)
    picks = picked.selection.indices
    return picked, jnp.where(picks >= 0, rows[picks], -1)
