"""The rows, the sites, the pattern and its terms, in the shapes that the compiled stages take."""

import numpy as np

from jaxchol._src.backend import hosts
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax, inverse, limited, pad_rows, padded
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.conditioning.indicators import Indicators
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.conditioning.solvers.dense import DenseFactor
from jaxchol._src.factors.incomplete import slots_of
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED
from jaxchol._src.patterns.pattern import Pattern, lone_block

_RUN = 128  # columns that are sampled together: a whole number of chunks


@pytree
class Layout:
    """All is padded. The solver is dense without a `table`, and latent with `slots`."""

    points: ArrayLike  # (S, D): the sites; with a pattern by rank, from coarse to fine
    sites: ArrayLike  # (N,): each row's; -1 for padding
    indicators: Indicators | None = None  # of any groups
    table: ArrayLike | None = None  # (S, k + 1): each site's neighbours, then itself; -1 pads
    shared: ArrayLike | None = None  # (m,): the sites that are shared points
    slots: ArrayLike | None = None  # as `slots_of` gives them
    dense: DenseFactor | None = None  # for one kernel and one noise; see `Prior.prepared`
    is_exact: bool = static(default=False)  # drops nothing
    # Whether derivatives hold a latent field's mean, which suffices for a likelihood's gradient.
    is_held: bool = static(default=True)

    @classmethod
    def of(
        cls,
        points: ArrayLike,
        sites: ArrayLike,
        pattern: Pattern | None,
        is_latent: bool,
        mesh: Devices,
        groups: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> "Layout":
        """For a pattern of the points. `groups` are the rows' levels and the levels' factors."""
        table = shared = slots = None
        if pattern is not None:
            xp = array_library(points, pattern)
            by_rank = xp.asarray(pattern.order)[::-1]
            ranks = xp.append(inverse(by_rank), np.int32(-1))
            points, sites = xp.asarray(points)[by_rank], ranks[sites]
            sets = pattern._sets_of(by_rank)  # sorted, they have padding first and then rise
            sets = xp.where(sets == FAILED, sets, ranks[sets.clip(max=len(by_rank))])
            table = padded(xp.sort(sets, axis=1), fill=-1)
            shared = None if pattern._shared is None else ranks[xp.asarray(pattern._shared)]
            slots = slots_of(table[:, :-1], mesh=mesh) if is_latent else None
        indicators = groups and Indicators.of(groups[0], sites, groups[1])
        is_exact = is_latent and table is not None and table.shape[1] >= len(points)
        arrays = padded(points), padded(sites, fill=-1), indicators, table, shared, slots
        return as_jax(cls(*arrays, is_exact=is_exact))


def all_terms(pattern: Pattern, dtype: np.dtype) -> tuple[Terms, ...]:
    terms = tuple(Terms(*block, np.ones(len(block.rows), dtype)) for block in pattern._blocks)
    return terms if hosts.is_shared(terms[0].rows) else padded(terms, fill=-1)


def terms_of(pattern: Pattern, columns: int | None) -> tuple[Terms, float]:
    """About so many columns if that is few of them, weighted to stand for all; and their share."""
    n, (terms,) = len(pattern.order), all_terms(pattern, np.dtype(float))
    if not columns or n < 3 * columns:
        return as_jax(terms), 1.0
    # One run from each stratum. Coarse columns come first and say most, so theirs are small.
    edges = np.unique((n // _RUN * np.linspace(0, 1, columns // _RUN + 1) ** 2).round().astype(int))
    weights = np.zeros(len(terms.rows) // _RUN + 1)
    weights[(edges[:-1] + edges[1:]) // 2] = np.diff(edges)
    weights = np.repeat(weights, _RUN)[: len(terms.rows)]
    return as_jax(terms._replace(weights=terms.weights * weights)), columns / n


def thinned(terms: Terms, count: int) -> Terms:
    """About so many of them, evenly spread and weighted to stand for all. They come first."""
    if hosts.is_shared(terms.rows):
        return terms
    rows, members, weights = map(np.asarray, terms)
    used = np.flatnonzero(weights > 0)
    kept = used[:: -(-len(used) // count)]
    weights = pad_rows(weights[kept] * len(used) / len(kept), len(rows), 0)
    rows, members = (pad_rows(a[kept], len(rows), -1) for a in (rows, members))
    return as_jax(Terms(rows, members, weights))


def blank_pattern(n: int, k: int) -> Pattern:
    """With the shapes of n columns of k points, for compiling ahead."""
    places: ArrayLike = np.arange(n, dtype=np.int32)
    return Pattern(places, places, (lone_block(places[:, None].repeat(limited(k, n - 1) + 1, 1)),))
