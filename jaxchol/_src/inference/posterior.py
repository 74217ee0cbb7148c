"""The joint distribution at many targets, from a factor with the targets first in its order."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import (
    array_library,
    as_jax,
    in_batches,
    inverse,
    padded,
    unpadded,
)
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.families.base import Family
from jaxchol._src.geometry.maximin import Ordering, ordered, pick_coarsest
from jaxchol._src.geometry.outputs import coarse_to_fine, indices_of, nearest_of_each, share_of
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.geometry.search import NEVER, Search
from jaxchol._src.inference.data import kriging_data
from jaxchol._src.inference.joint import (
    Inherited,
    Part,
    Posterior,
    Regressed,
    Weighted,
    padded_targets,
)
from jaxchol._src.inference.kriging import for_each, refuse_nan, regress
from jaxchol._src.inference.predict import indexed
from jaxchol._src.inference.refinement import with_far
from jaxchol._src.inference.shared import KrigingData
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned, names_of
from jaxchol._src.kernels.base import Kernel, of_rows, pairwise, typical_variance
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.field import FAILED, Field, geometry, kinds_of, take
from jaxchol._src.patterns.best_candidates import fixed_rule, keep_best
from jaxchol._src.patterns.pattern import Block, Pattern, check_pattern, lone_block
from jaxchol._src.selection.candidates import negligible

_DATA_PER_PICK, _TARGETS_PER_PICK = 2, 1.5
_LEAST_NUGGET_POWER = 0.64  # of the precision: 1e-10 of the variance in float64


def joint_order(x: ArrayLike, x_new: ArrayLike, p: int = 1) -> Ordering:
    """The ordering of `concatenate([x_new, x])` that `posterior` needs in a pattern.

    The targets come first, in the maximin order that continues that of the data.

    >>> jc.joint_order([0.0, 4.0], [1.0, 2.0]).order.tolist()
    [0, 1, 3, 2]
    """
    x_new = aligned("x_new", x_new, names_of(x))
    x, p = checks.sites(x), checks.count("p", p, least=1)
    targets = checks.points("x_new", x_new, like=x)
    first, last = ordered(targets, p, initial=x), ordered(x, p)
    order = jnp.concatenate([first.order, last.order + len(targets)])
    return Ordering(order, jnp.concatenate([first.lengths, last.lengths]))


def posterior(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    x_new: ArrayLike,
    k: int = 40,
    noise: ArrayLike = 0.0,
    *,
    candidates: int | None = None,
    pattern: Pattern | None = None,
    shared: int = 0,
    refine: int = 0,
    family: Family | str = "gaussian",
    offset: ArrayLike = 0.0,
    mesh: Mesh | None = None,
) -> Posterior:
    r"""The joint distribution of a zero-mean field at the targets, given the data.

    Each target conditions on k selected data points and coarser targets. With $L$ the factor of
    the joint covariance, split into targets $t$ and data $d$,

    $$\text{mean} = -L_{tt}^{-\top} L_{dt}^\top y, \qquad
    \text{covariance} = (L_{tt} L_{tt}^\top)^{-1}.$$

    It works under `jit`, `vmap` and `grad`.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,) or (N, r).
        x_new: Targets, shape (M, D) or (M,). They may repeat, or lie on data points.
        k: Conditioning points for each target.
        noise: The variance of the noise in `y`, shape () or (N,). Rows with `inf` are absent.
        candidates: How many nearest points, data and targets alike, to choose among. By default
            there are 2 k of the data, at several scales, and 1.5 k targets.
        pattern: In place of `k` and `candidates`, a pattern for `concatenate([x_new, x])` with the
            targets first in its order, as from `joint_order`. Its targets must be distinct, and it
            can have no shared points.
        shared: How many points every target also conditions on, as in `predict`.
        refine: Steps that take the mean towards exact kriging, as in `predict`.
        family: The distribution of y, as in `predict`.
        offset: A known mean of the data, likewise.
        mesh: Devices to spread the targets over; by default all local ones.

    >>> x = np.linspace(0, 6, 200)
    >>> joint = jc.posterior(jc.Matern(), x, np.sin(x), [1.0, 1.5, 1.5], noise=0.01)
    >>> draws = joint.sample(jax.random.key(0), 1000)
    >>> draws.shape, bool((draws[1] == draws[2]).all())
    ((3, 1000), True)
    """
    data = kriging_data(kernel, (x, y, noise, family, offset), k, shared, refine, mesh)
    (field, y, *_), parts = data, list[Part]()
    targets = field.around(x_new, names_of(x))
    if pattern is None:
        kriged, left, root = jointly_kriged(data, targets, k, candidates, mesh)
        if data.latent:
            kriged, sketch = kriged[:, 0], kriged[:, 1:]
            parts = [Inherited(left, data.latent, (sketch**2).sum(axis=1))]
        parts = [left, *[Weighted(root)] * bool(shared), *parts]
        mean = with_far(kriged[: len(targets)], data.far, targets, mesh)
        return as_jax(Posterior(mean.reshape(-1, *data.shape), tuple(parts)))
    if shared or refine or data.latent:
        raise ValueError("posterior takes no pattern with shared, refine or family. Drop it.")
    joint, m = _joined(targets, field, 0), len(targets)
    order, blocks = _target_columns(pattern, joint, m)
    left = of_columns(columns_of(joint, blocks, order, mesh), geometry(field.kernel, targets))
    return Posterior(left.kriged(y), (left,))


def of_columns(columns: Triangle, places: ArrayLike) -> Regressed:
    """From a factor's columns for distinct targets at these places."""
    unit = columns._replace(entries=columns.entries / columns.entries[:, -1:])
    own, tree = np.arange(len(places), dtype=np.int32), pick_coarsest(places, 0)[0]
    return _assembled(unit, 1 / columns.diagonal, own, tree.rows)


def jointly_kriged(
    data: KrigingData, targets: ArrayLike, k: int, candidates: int | None, mesh: Devices
) -> tuple[ArrayLike, Regressed, ArrayLike]:
    """The means of the values, what is left, and a root (M, m) of what shared points add to it.

    All are for the `padded_targets`.
    """
    left, values = _regressed(data, targets, k, candidates, mesh)
    kriged = unpadded(left.kriged(padded(values, fill=0)), left.size)
    if data.shared is None:
        return kriged, left, np.zeros((left.size, 0))
    features = data.field._replace(x=padded_targets(targets)).features()
    mean, root = data.shared.added_to(kriged, features)
    return mean[left.sources], left, root[left.sources]


def _regressed(
    data: KrigingData, targets: ArrayLike, k: int, candidates: int | None, mesh: Devices
) -> tuple[Regressed, ArrayLike]:
    """The targets' columns, which are all that matters, and the values that they weigh."""
    (field, y, *_), k, m = data, checks.count("k", k, least=1), len(targets)
    field, values, sites = indexed(field, y, _DATA_PER_PICK * k, k, candidates)
    is_exact = k >= len(y) + m - 1
    nugget = 0 if is_exact else _nugget(field, targets)
    checks.within_limits(len(y) + m, k, 0)
    targets, nugget = padded_targets(targets), padded_targets(nugget) if np.ndim(nugget) else nugget
    joint, sources, m = _joined(targets, field, nugget), first_at_site(targets), len(targets)
    places = geometry(joint.kernel, joint.x)
    places = array_library(places).asarray(places)

    # Coarse to fine among themselves, whatever the data: each then interpolates earlier ones.
    kinds = kinds_of(field.kernel, targets)
    tree, by_rank = coarse_to_fine(places[:m], kinds, m, sites.exact)
    xp, own = array_library(tree, places, sites), np.arange(m, dtype=np.int32)
    ranks = xp.asarray(inverse(by_rank))
    indices = indices_of(tree, xp.where(sources == own, ranks, NEVER), kinds)
    count = min(candidates or share_of(math.ceil(_TARGETS_PER_PICK * k), kinds), m)
    search = Search((count,), sites.exact, mesh)
    coarser = nearest_of_each(indices, places[:m], ranks[:, None], search)
    near = sites.near(places[:m], mesh)
    near = xp.hstack([xp.where((near >= 0) & (near != FAILED), near + m, near), coarser])
    if candidates is not None and kinds is None:
        near = _nearest_of(near, places, count=min(candidates, near.shape[1]))

    wide = lone_block(xp.hstack([near, own[:, None]]))
    picks = keep_best(joint, wide, k, fixed_rule(k, True, False), mesh).rows[:, :-1]
    lifted = joint.lifted()
    run, shared = functools.partial(_regressions, mesh=mesh), (lifted.padded(), np.int32(m))
    rows, weights, scales = in_batches(run, shared, (lifted.x[:m], picks))
    refuse_nan(scales)
    xp, order = array_library(rows, by_rank), by_rank[::-1]
    table, entries = xp.column_stack([rows, own]), xp.column_stack([-weights, xp.ones_like(scales)])
    unit = Triangle(order, table[order], entries[order])
    return _assembled(unit, scales, sources, tree.rows), values.reshape(y.shape)


def _joined(targets: ArrayLike, data: Field, nugget: ArrayLike) -> Field:
    xp, dtype = array_library(targets, data.x, data.noise, nugget), data.x.dtype
    of_targets = xp.broadcast_to(xp.asarray(nugget, dtype), (len(targets),))
    noise = of_targets, xp.broadcast_to(data.noise, (len(data.x),))
    return Field(data.kernel, xp.concatenate([targets, data.x]), xp.concatenate(noise))


def _nugget(data: Field, targets: ArrayLike) -> ArrayLike:
    """The noise that a target is taken to have where it conditions another.

    Without any, a smooth kernel puts huge weights on close targets, which multiply the small
    errors of the approximation without bound.
    """
    kernel = data.kernel.kernel if isinstance(data.kernel, Residual) else data.kernel
    variance = typical_variance(kernel, targets)  # the whole kernel's, which sets the rounding
    xp = array_library(variance, data.noise, data.x)
    variance, least = xp.asarray(variance), np.finfo(targets.dtype).eps ** _LEAST_NUGGET_POWER
    noise_share = (xp.asarray(data.noise) / of_rows(variance, data.x)).mean()
    return of_rows(variance, targets) * (least + xp.minimum(1e-6 * noise_share, 1e-8))


@compiled("count")
def _nearest_of(near: Array, places: Array, count: int) -> Array:
    distances = ((take(places, near) - places[: len(near), None]) ** 2).sum(axis=2)
    best = lax.top_k(lax.stop_gradient(jnp.where(near >= 0, -distances, -jnp.inf)), count)[1]
    return jnp.take_along_axis(near, best, axis=1)


@compiled("mesh")
def _regressions(shared: tuple[Field, Array], targets: tuple[Array, Array], mesh: Devices) -> tuple:
    """Each target's picks, their weights, and the standard deviation that they leave."""
    (joint, m), k = shared, targets[1].shape[1]

    def regression(shared: tuple, target: tuple[Array, Array]) -> tuple:
        data, m = shared
        found, prior = regress(data, target, k), pairwise(data[0].kernel, target[0], target[0])
        # The nugget is not really in the draws of the picks, so its share returns here.
        nuggets = jnp.where(found.rows < m, data[0].noise_at(found.rows), 0)
        variance = found.variance + found.weights**2 @ nuggets
        is_known = variance <= negligible(prior) * jnp.abs(prior)  # a residual may be negative
        scale = jnp.where(is_known, 0, jnp.sqrt(jnp.where(is_known, 1, variance)))
        return found.rows, found.weights, scale

    return for_each(regression, ((joint, joint.x[:, :1]), m), targets, k, mesh)


def _target_columns(pattern: Pattern, joint: Field, m: int) -> tuple[Array, tuple[Block, ...]]:
    check_pattern("pattern", pattern, joint.x)
    if pattern._shared is not None:
        raise ValueError("posterior cannot take a pattern's shared points. Pass k and shared=.")
    if checks.is_traced(pattern):
        fail = functools.partial(jnp.where, pattern.order[:m].max() >= m, FAILED)
        return pattern.order[:m], tuple(b._replace(rows=fail(b.rows)) for b in pattern._blocks)
    order = np.asarray(pattern.order)[:m]
    if order.max() >= m:
        raise ValueError(
            "pattern must be for concatenate([x_new, x]), with the targets first in its order. "
            "Build it with order=joint_order(x, x_new)."
        )
    blocks = jax.device_get(pattern._whole_blocks())
    needed = (Block(*(a[block.rows[:, -1] < m] for a in block)) for block in blocks)
    return as_jax(order), tuple(block for block in needed if len(block.rows))


@compiled()
def _assembled(unit: Triangle, scales: Array, sources: Array, leaves: Array) -> Regressed:
    """The arguments are as in `Regressed`; `leaves` are those of the targets' k-d tree."""
    m, is_target = len(scales), unit.table < len(scales)
    table, entries = jnp.where(is_target, unit.table, -1), jnp.where(is_target, unit.entries, 0)
    by_place = leaves.ravel()[jnp.nonzero(leaves.ravel() < m, size=m)[0]]
    scales = jnp.where(sources == jnp.arange(m, dtype=jnp.int32), scales, 0)
    return Regressed(unit, Triangle(unit.order, table, entries), scales, sources, by_place)
