"""Patterns chosen by conditional selection."""

import dataclasses
import functools

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import at_once
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import as_jax, limited
from jaxchol._src.geometry.earlier import order_without
from jaxchol._src.geometry.maximin import Ordering
from jaxchol._src.geometry.outputs import share_of
from jaxchol._src.geometry.search import Search
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.absent import absent_rows, filled_in
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field, Kinds, geometry, kinds_of
from jaxchol._src.patterns.allocation import Thinning, spend
from jaxchol._src.patterns.best_candidates import fixed_rule, keep_best, prepare_selection
from jaxchol._src.patterns.geometric import permutation
from jaxchol._src.patterns.pattern import (
    Pattern,
    Supernodes,
    check_pattern,
    lone_block,
    refuse_shared,
)
from jaxchol._src.patterns.pool import Pool
from jaxchol._src.selection.nearby import nearest_count
from jaxchol._src.selection.pivots import pick_pivots


def select_pattern(
    kernel: Kernel,
    x: ArrayLike,
    k: int,
    noise: ArrayLike = 0.0,
    p: int = 1,
    *,
    candidates: int | None = None,
    prune: bool = True,
    order: Ordering | ArrayLike | None = None,
    shared: int = 0,
    mesh: Mesh | None = None,
) -> Pattern:
    """The recommended pattern: k points a column, selected among its nearest later neighbours.

    This is `thin` of a `knn_pattern`, with order and neighbours in the kernel's own geometry.
    In 5 or more dimensions both are approximate, unless `candidates` is given.

    Args:
        kernel: The covariance function. Rough parameters give a pattern almost as good.
        x: Points, shape (N, D) or (N,).
        k: Conditioning points for each column. 10 to 40 is usual.
        noise: A variance, or one for each row, shape (N,). Rows with `inf` are absent.
        p: The p of the maximin ordering.
        candidates: How many neighbours to choose among; by default 3 k. With several outputs,
            so many of each; by default k to 2 k.
        prune: Whether to pick a quarter more points (5 at least), then drop the least useful.
        order: A permutation (N,) or an `Ordering`, in place of the maximin ordering.
        shared: How many points every column also conditions on; the k are then selected for what
            they leave. Some hundreds help where near points do not screen far ones: sums of
            kernels, smooth kernels, heavy noise, many inputs. Fewer are used if they leave only
            rounding. The factor then takes $O(N m (m + k^2))$ more time and $O(N m)$ memory.
        mesh: Devices to spread the columns over; by default all local ones. If they span several
            hosts, each finds and holds only its share.

    >>> kernel, x = jc.Matern(lengthscale=0.3), np.random.default_rng(0).random((200, 2))
    >>> patterns = jc.select_pattern(kernel, x, k=20), jc.knn_pattern(x, k=20)
    >>> selected, nearest = (jc.factor(kernel, x, p).kl_divergence(kernel(x)) for p in patterns)
    >>> bool(selected < 0.7 * nearest)
    True
    """
    x, noise = filled_in(x, noise)
    field, k = Field(checked(kernel, x), x, noise), checks.count("k", k)
    field.refuse_exact_repeats()
    order = None if order is None else permutation(order, field.x)
    p, shared = checks.count("p", p, least=1), checks.count("shared", shared)
    checks.within_limits(len(field.x), k, shared)
    return selected_pattern(field, shared, k, mesh, (p, candidates, order, prune))


def selected_pattern(
    field: Field, shared: int, k: int, mesh: Devices, options: tuple = (1, None, None, True)
) -> Pattern:
    """`select_pattern` of checked arguments. The options are its p, candidates, order and prune."""
    (p, candidates, order, prune), pivots = options, pick_pivots(field, shared) if shared else None
    field = field.less_shared(pivots)
    places, kinds = geometry(field.kernel, field.x), kinds_of(field.kernel, field.x)
    count = column_candidates(candidates, k, places, kinds)
    if order is None and (is_absent := absent_rows(field.noise)) is not None:
        order = order_without(places, is_absent, p, kinds, candidates is not None)
    pool = Pool(places, Search((count,), candidates is not None, mesh), p, order, field)
    return dataclasses.replace(select_in(pool, field, k, prune), _shared=pivots)


def select_in(pool: Pool, field: Field, k: int, pruning: bool) -> Pattern:
    prepare_selection(pool, field, k, pruning)
    field, rule = as_jax(field.padded()), fixed_rule(k, pruning, False)
    keep = functools.partial(keep_best, field, k=k, rule=rule, mesh=pool.mesh, batch=pool.batch)
    return pool.pattern(lambda table: keep(lone_block(table)).rows, k)


def column_candidates(
    candidates: int | None, k: int, places: ArrayLike, kinds: Kinds | None
) -> int:
    """The nearest alone: points at coarser scales do not lower a factor's KL divergence."""
    (count,) = nearest_count(candidates, k)
    return limited(count if candidates else share_of(count, kinds), len(places) - 1)


def keep_in_each(field: Field, wide: Pattern, k: int, how: Thinning, mesh: Devices) -> Pattern:
    """Lone columns with their k best candidates."""
    rule = fixed_rule(k, how.pruning, how.correlation)
    blocks = tuple(keep_best(field, block, k, rule, mesh) for block in wide._whole_blocks())
    return as_jax(Pattern(wide.order, wide.groups, blocks))


def thin(
    kernel: Kernel,
    x: ArrayLike,
    candidates: Pattern,
    k: int | None = None,
    like: Pattern | None = None,
    noise: ArrayLike = 0.0,
    allocate: str = "even",
    prune: bool = False,
    *,
    nnz: int | None = None,
    rule: str = "conditional",
    mesh: Mesh | None = None,
) -> Pattern:
    r"""Keep the most informative nonzeros of a wider pattern, by greedy conditional selection.

    Each pick most lowers the factor's KL divergence: half the sum over columns of
    $\log \mathrm{Var}(y_i \mid \text{its picks})$, plus a constant. With `k`, even allocation and
    candidates that have no supernodes, this works under `jit` and `vmap`.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        candidates: The pattern to choose within.
        k: Conditioning points for each column; on average, with global allocation.
        like: A pattern in the same order, whose supernodes and number of nonzeros to match. A
            supernode picks among all its members' candidates, by gain per nonzero.
        noise: A variance, or one for each row, shape (N,).
        allocate: "even" gives all columns the same share, and what one cannot use to the others.
            "global" gives each nonzero to the column that gains most.
        prune: Whether to pick too many points, then drop the least useful.
        nnz: The total budget, diagonal included, in place of `k` or of `like.nnz`.
        rule: "correlation" is a baseline that ignores earlier picks. Not for supernodes.
        mesh: Devices to spread the columns over; by default all local ones.

    >>> x = np.random.default_rng(0).random((200, 2))
    >>> ball = jc.ball_pattern(x, 2)
    >>> jc.thin(jc.Matern(), x, jc.ball_pattern(x, 4), like=ball).nnz == ball.nnz
    True
    """
    field = Field.checked(kernel, x, noise)
    check_pattern("candidates", candidates, field.x)
    refuse_shared("thin", candidates._shared)
    checks.choice("allocate", allocate, "even", "global")
    checks.choice("rule", rule, "conditional", "correlation")
    how = Thinning(allocate == "even", prune, rule == "correlation")
    if (k is None) == (like is None and nnz is None):
        raise ValueError("thin needs one budget: pass either k, or like or nnz.")
    if prune and how.correlation:
        raise ValueError("prune is conditional by nature. Drop it, or rule='correlation'.")
    field.refuse_exact_repeats()

    if k is not None:
        k = checks.count("k", k)
        if how.evenly and not _has_supernodes(candidates):
            return keep_in_each(field, candidates, k, how, mesh)
    remedy = "Only a fixed k, with even allocation and no supernodes, gives it a known size."
    with at_once("thin", remedy, field, candidates, like):
        pool = _pool(field, candidates, like)
        if how.correlation and not pool.is_lone():
            raise ValueError("rule='correlation' needs lone columns, but like has supernodes.")
        if k is not None:
            nnz = np.minimum(np.diff(pool.rows.indptr), k + 1).sum()
            if how.evenly:
                return keep_in_each(field, pool.pattern(), k, how, mesh)
        budget = like.nnz if nnz is None and like is not None else checks.count("nnz", nnz)
        return spend(field, pool, budget, how, mesh).pattern()


def _has_supernodes(pattern: Pattern) -> bool:
    return any(block.members.shape[-1] > 1 for block in pattern._blocks)


def _pool(field: Field, candidates: Pattern, like: Pattern | None) -> Supernodes:
    """The supernodes of `like`, or lone columns, with all their candidates as rows."""
    wide = Supernodes.of(candidates)
    if like is not None:
        check_pattern("like", like, field.x)
        refuse_shared("thin", like._shared)
        if (differs := np.asarray(like.order) != wide.order).any():
            raise ValueError(
                f"candidates and like are in different orderings, from place {differs.argmax()}. "
                "Build both from the same x and p, or pass order=like.order."
            )
        if _has_supernodes(like):
            groups = Supernodes.of(like)
            return groups._replace(rows=groups.members() @ wide.columns())
    if wide.is_lone():
        return wide
    return Supernodes(wide.order, np.arange(len(field.x)), wide.columns())
