"""Share a total budget of nonzeros among supernodes.

A supernode's ranking does not depend on the others. So a priority queue over all of them takes
exactly the picks whose running-minimum priority passes one threshold, and no queue is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import inverse
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.best_candidates import Ranking, Rule, fixed_rule, rank
from jaxchol._src.patterns.pattern import Supernodes, marks

_HEADROOM = 1.5  # how far beyond an even share to rank at first, where shares will differ


class Thinning(NamedTuple):
    evenly: bool = True  # or else the budget goes where it gains most
    pruning: bool = False
    correlation: bool = False  # whether that ranks the rows, and not their conditional gain


def spend(
    field: Field, candidates: Supernodes, budget: int, how: Thinning, mesh: Devices
) -> Supernodes:
    """Keep the members and the best other rows of each supernode, `budget` nonzeros at most."""
    members, (evenly, pruning, correlation) = candidates.members(), how
    sizes = np.diff(members.indptr)
    available = np.diff(candidates.rows.indptr) - sizes
    within = sizes * (sizes + 1) // 2
    if budget < within.sum():
        raise ValueError(
            f"nnz is {budget}, but the diagonal (with the triangles of any supernodes) alone takes "
            f"{within.sum()}. Raise nnz."
        )
    budget -= within.sum()
    level = _even_level(available, sizes, budget)
    is_lone = candidates.is_lone()
    share = fixed_rule(level + 1, pruning, False).length
    if evenly and is_lone:
        rule = Rule(share, correlation, level if pruning else None)
    elif pruning and not evenly:
        rule = Rule(2 * level + 2, False, 0)
    else:
        length, quota = math.ceil(_HEADROOM * (share - 1)) + 1, share + 1 if evenly else None
        rule = Rule(length, correlation, 0 if pruning else None, quota)

    ranking = Ranking(*(np.zeros((len(sizes), 0), t) for t in (np.int32, np.float32, np.int16)))
    pending = np.flatnonzero(available)
    taken = np.zeros((len(sizes), 0), bool)
    while len(pending):
        ranking = _ranked_further(ranking, field, candidates.blocks(pending), rule, mesh)
        if evenly:
            taken = _take(_even_priorities(ranking, sizes), ranking.nonzeros, budget)
        else:
            worth = ranking.gains / np.maximum(ranking.nonzeros, 1)
            taken = _take(np.minimum.accumulate(worth, axis=1), ranking.nonzeros, budget)
        # Those that took all they had ranked may deserve more. Pruned lone columns have spares.
        counts, added = taken.sum(axis=1), (ranking.nonzeros * taken).sum(axis=1)
        if is_lone and (pruning or (evenly and added.sum() == budget)):
            break
        hungry = (counts == rule.length) | (added >= (rule.quota or np.inf) * sizes)
        pending = np.flatnonzero(hungry & (available > counts))
        rule = rule._replace(length=2 * rule.length, quota=rule.quota and 2 * rule.quota)
    ranks = inverse(candidates.order[::-1])
    kept = marks(np.where(taken, ranks[ranking.rows], -1), len(ranks))
    return candidates._replace(rows=members + kept)


def _even_level(available: np.ndarray, sizes: np.ndarray, budget: int) -> int:
    """The most picks that every supernode with so many candidates can afford."""
    having = np.bincount(available, sizes)[::-1].cumsum()[::-1]
    return int(np.searchsorted(having[1:].cumsum(), budget, side="right"))


def _ranked_further(
    ranking: Ranking, field: Field, blocks: list, rule: Rule, mesh: Devices
) -> Ranking:
    longer = Ranking(*(np.pad(a, ((0, 0), (0, rule.length - a.shape[1]))) for a in ranking))
    for numbers, block in blocks:
        for whole, part in zip(longer, rank(field, block, rule, mesh), strict=True):
            whole[numbers, : part.shape[1]] = part
    if np.isnan(longer.gains).any():
        raise ValueError("kernel gives NaN on these points. Check kernel(x[:100]).")
    return longer


def _even_priorities(ranking: Ranking, sizes: np.ndarray) -> np.ndarray:
    """First the supernode that has added the fewest nonzeros a column; then the higher gain."""
    filled = ranking.nonzeros.cumsum(axis=1) / sizes[:, None]
    return 1e-6 * np.minimum(ranking.gains, 1).astype(float) - filled


def _take(priorities: np.ndarray, nonzeros: np.ndarray, budget: int) -> np.ndarray:
    """Mark picks from the highest priority down, until the next one would pass the budget."""
    real = nonzeros > 0
    levels, costs = priorities[real], nonzeros[real]
    if costs.sum() <= budget:
        return real
    # The threshold is the priority of the first nonzero that is over the budget.
    threshold = -np.partition(np.repeat(-levels, costs), budget)[budget]
    taken, tied = levels > threshold, np.flatnonzero(levels == threshold)
    taken[tied[costs[tied].cumsum() <= budget - costs[taken].sum()]] = True
    real[real] = taken
    return real
