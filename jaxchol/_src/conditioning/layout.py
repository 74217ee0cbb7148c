"""The rows, the sites and the pattern, as the compiled stages take them."""

import numpy as np

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax, inverse, padded
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.conditioning.indicators import Indicators
from jaxchol._src.conditioning.solvers.dense import DenseFactor
from jaxchol._src.factors.incomplete import slots_of
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import FAILED
from jaxchol._src.patterns.pattern import Pattern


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
