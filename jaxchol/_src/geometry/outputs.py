"""An order and a search for each output, since distance cannot compare two."""

import numpy as np

from jaxchol._src.backend.padding import array_library, unpadded
from jaxchol._src.geometry.maximin import pick_coarsest
from jaxchol._src.geometry.search import NEVER, Index, Search, nearest
from jaxchol._src.geometry.tree import Tree
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import Kinds


def coarse_to_fine(
    x: ArrayLike, kinds: Kinds | None, count: int, exact: bool, p: int = 1
) -> tuple[Tree, ArrayLike]:
    """The tree of x, and its first `count` rows: each output's maximin order, merged by length.

    Slopes screen little, so in a whole order they follow all values (Chen, Owhadi and Schäfer,
    arXiv:2304.01294).
    """
    tree, picks, _ = pick_coarsest(x, 0 if kinds else count, p, None, exact)
    if not (kinds and count):
        return tree, unpadded(picks, count)
    xp = array_library(x, kinds.of_rows)
    x = xp.asarray(x) - xp.asarray(x).min(axis=0, keepdims=True)
    shift = 3 * xp.linalg.norm(x.max(axis=0)) * kinds.of_rows.astype(x.dtype)
    apart = xp.column_stack([x[:, 0] + shift, x[:, 1:]])
    picks = unpadded(pick_coarsest(apart, count, p, None, exact)[1], count)
    if kinds.outputs.are_slopes and count == len(x):
        xp = array_library(picks, kinds.of_rows)
        picks = picks[xp.argsort(xp.asarray(kinds.of_rows)[picks] > 0, stable=True)]
    return tree, picks


def indices_of(tree: Tree, ranks: ArrayLike, kinds: Kinds | None) -> tuple[Index, ...]:
    """One for each output, which finds its rows alone."""
    if kinds is None:
        return (Index.of(tree, ranks),)
    xp, outputs = array_library(ranks, kinds.of_rows), range(kinds.outputs.count)
    return tuple(Index.of(tree, xp.where(kinds.of_rows == i, ranks, NEVER)) for i in outputs)


def nearest_of_each(
    indices: tuple[Index, ...], points: ArrayLike, limits: ArrayLike, search: Search
) -> ArrayLike:
    """`nearest` in every index, side by side. So even a rare output has its candidates."""
    found = [nearest(index, points, limits, search) for index in indices]
    return found[0] if len(found) == 1 else array_library(found).hstack(found)


def share_of(total: int, kinds: Kinds | None) -> int:
    """Each output's candidates, where a single one would get `total`."""
    return total if kinds is None else -(-total * 2 // int(np.clip(kinds.outputs.count, 3, 6)))
