"""Patterns for one set of sites, at parameters that change."""

import dataclasses

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.geometry.earlier import order_by_place
from jaxchol._src.geometry.search import Search
from jaxchol._src.kernels.field import Field, geometry, kinds_of
from jaxchol._src.patterns.best_candidates import prepare_selection
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.pool import Pool
from jaxchol._src.patterns.thin import column_candidates, select_in
from jaxchol._src.selection.pivots import pick_pivots


def relative_spacing(gaps: np.ndarray, places: np.ndarray) -> float:
    """The distance between close sites, as a fraction of their spread."""
    spread = np.linalg.norm(places.std(axis=0))
    return float(np.quantile(gaps[gaps > 0], 0.25) / spread) if gaps.any() else 1.0


class PatternSeries:
    """The order and the candidates are kept while the kernel's geometry stays."""

    def __init__(self, k: int, shared: int, mesh: Mesh | None, *, by_place: bool) -> None:
        """`by_place` puts near columns together, for a method that takes them one by one."""
        self._k, self._shared, self._mesh, self._by_place = k, shared, mesh, by_place
        self._places = np.zeros(0)

    def selected(self, field: Field) -> Pattern:
        pivots = pick_pivots(field, self._shared) if self._shared else None
        residual = field.less_shared(pivots)
        pattern = select_in(self._pool_for(residual), residual, self._k, True)
        return dataclasses.replace(pattern, _shared=pivots)

    def nearest(self, field: Field) -> Pattern:
        if kinds_of(field.kernel, field.x):  # distance cannot choose among outputs
            return self.selected(field)
        surplus = np.s_[self._k : -1]
        return self._pool_for(field).pattern(lambda table: np.delete(table, surplus, 1), self._k)

    def spacing(self, field: Field) -> float:
        return relative_spacing(self._pool_for(field).gaps(), self._places)

    def _pool_for(self, field: Field) -> Pool:
        # Rounded, so that ties break alike in any units and at any offset.
        places = np.asarray(geometry(field.kernel, field.x))
        places = places - places.min(axis=0)
        places = np.round(places * (2**26 / (places.max() or 1.0)))
        if not np.array_equal(places, self._places):
            kinds, self._places = kinds_of(field.kernel, field.x), places
            count = column_candidates(None, self._k, places, kinds)
            order = order_by_place(places, kinds) if self._by_place else None
            self._pool = Pool(places, Search((count,), False, self._mesh), 1, order, field)
            self._pool.is_reused = True
            prepare_selection(self._pool, field, self._k, True)
        return self._pool
