"""The joint distribution at many targets, from a factor with the targets first in its order."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from scipy.spatial import KDTree

from jaxchol._src.backend.padding import as_jax, padded, unpadded
from jaxchol._src.factors import triangular
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.geometry import neighbours
from jaxchol._src.geometry.maximin import Ordering, ordered
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, pairwise
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.patterns.best_candidates import fixed_rule, keep_best
from jaxchol._src.patterns.pattern import Block, Pattern, check_pattern, lone_block
from jaxchol._src.patterns.thin import candidate_count
from jaxchol._src.selection.candidates import negligible

_RIGHT_SIDES = 128  # solved at once, for variances
_MOST_FOR_COVARIANCE = 20_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The Gaussian distribution of the noise-free field at M targets. See `posterior`.

    Attributes:
        mean: Shape (M,), or (M, r) for r right-hand sides.
    """

    mean: Array
    _precision: Triangle  # the factor of the free targets: distinct, and not known exactly
    _depths: Array
    _sources: Array  # (M,): each target's free target, or their count if it is known exactly

    def variance(self) -> Array:
        """The marginal variances (M,). They take O(M^2 k) time, but only O(M k) memory."""
        return self._spread(_variances(self._precision, self._depths))

    def covariance(self) -> Array:
        """The dense covariance matrix (M, M), for up to 20,000 targets."""
        if (m := len(self._sources)) > _MOST_FOR_COVARIANCE:
            raise ValueError(
                f"The covariance of {m} targets would take {8e-9 * m * m:.0f} GB. Use variance() "
                "or sample(), or fewer targets."
            )
        identity = jnp.eye(len(self._depths), dtype=self.mean.dtype)
        root = self._spread(triangular.solve_transposed(self._precision, self._depths, identity))
        return root @ root.T

    def logdet(self) -> Array:
        """The covariance's log-determinant; minus infinity if targets repeat or are known."""
        singular = len(self._sources) > len(self._depths) or self._sources.max() == len(
            self._depths
        )
        return -2 * jnp.log(self._precision.diagonal).sum() - (jnp.inf if singular else 0)

    def sample(self, key: Array, count: int | None = None) -> Array:
        """A draw with the shape of `mean`, or `count` of them along a further last axis."""
        extra = () if count is None else (checks.count("count", count, least=1),)
        white = jax.random.normal(
            key, (len(self._depths), *self.mean.shape[1:], *extra), self.mean.dtype
        )
        draws = self._spread(triangular.solve_transposed(self._precision, self._depths, white))
        return draws + (self.mean[..., None] if extra else self.mean)

    def _spread(self, free: Array) -> Array:
        return free.at[self._sources].get(mode="fill", fill_value=0)


def joint_order(x: ArrayLike, x_new: ArrayLike, p: int = 1) -> Ordering:
    """The ordering of `concatenate([x_new, x])` that `posterior` needs in a pattern.

    The targets come first, in the maximin order that continues that of the data.

    >>> jc.joint_order([0.0, 4.0], [1.0, 2.0]).order.tolist()
    [0, 1, 3, 2]
    """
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
    mesh: Mesh | None = None,
) -> Posterior:
    """The joint distribution of a zero-mean field at the targets, given the data.

    Each target conditions on k selected data points and coarser targets. With L the factor of
    the joint covariance, split into targets t and data d, the mean is -inv(L[t, t]') L[d, t]' y
    and the covariance is inv(L[t, t] L[t, t]'). It runs outside `jit`.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,) or (N, r).
        x_new: Targets, shape (M, D) or (M,). They may repeat, or lie on data points.
        k: Conditioning points for each target.
        noise: The variance of the noise in `y`, shape () or (N,).
        candidates: How many nearest points to choose among; by default 3 k.
        pattern: In place of `k` and `candidates`, a pattern for `concatenate([x_new, x])` with the
            targets first in its order, as from `joint_order`. Its targets must be distinct.
        mesh: Devices to spread the targets over; by default all local ones.

    >>> x = np.linspace(0, 6, 50)
    >>> joint = jc.posterior(jc.Matern(), x, np.sin(x), [1.0, 1.5, 1.5], k=10, noise=0.01)
    >>> draws = joint.sample(jax.random.key(0), 100)
    >>> draws.shape, bool((draws[1] == draws[2]).all())
    ((3, 100), True)
    """
    if checks.is_traced(kernel, x, y, x_new, noise, pattern):
        raise ValueError(
            "posterior's size depends on the data: call it outside jit, grad and vmap."
        )
    data = Field.checked(kernel, x, noise)
    targets = np.asarray(checks.points("x_new", x_new, like=data.x))
    checked(kernel, targets)
    y = np.asarray(checks.per_row("y", y, len(data.x), data.x.dtype))
    data.refuse_exact_repeats()
    sources = np.arange(len(targets))
    if pattern is None:
        targets, sources = _free_targets(data, targets)
    m = len(targets)
    variances = np.append(np.zeros(m, y.dtype), np.broadcast_to(data.noise, len(y)))
    joint = Field(data.kernel, *as_jax((np.concatenate([targets, data.x]), variances)))
    if m == 0:  # nothing is free, so a unit factor that no target reads stands in
        zero, one = jnp.zeros(1, jnp.int32), jnp.ones(1, y.dtype)
        unit = Triangle(zero, one, zero[None] - 1, 0 * one[None])
        return Posterior(as_jax(y[sources]), unit, zero, jnp.ones(len(sources), int))
    if pattern is None:
        order, blocks = _select_for_targets(joint, m, checks.count("k", k, 1), candidates, mesh)
    else:
        order, blocks = _target_columns(pattern, joint, m)
    columns = columns_of(joint, blocks, order, mesh)
    known = np.concatenate([np.zeros((m, *y.shape[1:]), y.dtype), y])
    precision, depths, mean = _condition(columns, known)
    known[:m] = mean
    return Posterior(*as_jax((known[sources], precision, depths, np.minimum(sources, m))))


def _free_targets(data: Field, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The targets worth a column, and for every target its row in [those targets, data].

    Points count as one where the kernel cannot tell them apart from rounding.
    """
    exact = np.flatnonzero(np.broadcast_to(np.asarray(data.noise) == 0, len(data.x)))
    x = np.concatenate([np.asarray(data.x)[exact], targets])
    places = np.asarray(geometry(data.kernel, x))
    _, first, which = np.unique(places, axis=0, return_index=True, return_inverse=True)
    twins = first[which.ravel()]
    while len(rows := np.unique(twins)) > 1:
        nearest = rows[neighbours.nearest(KDTree(places[rows]), places[rows], 2)]
        low, high = np.sort(nearest, axis=1).T
        same = unpadded(_indistinct(data.kernel, *padded((x[low], x[high]))), len(rows))
        if not (same := same & (high >= len(exact))).any():
            break
        merged = np.arange(len(x))
        np.minimum.at(merged, high[same], low[same])
        twins = merged[twins]
    twins = twins[len(exact) :]
    free = np.unique(twins[twins >= len(exact)])
    rows = np.append(len(free) + exact, np.zeros(len(targets), int))
    rows[free] = np.arange(len(free))
    return targets[free - len(exact)], rows[twins]


@jax.jit
def _indistinct(kernel: Kernel, a: Array, b: Array) -> Array:
    """For each pair of rows, whether the one leaves no variance to the other."""
    kernel, features = kernel._lifted(jnp.concatenate([a, b]))
    a, b = jnp.split(features.T, 2, axis=1)
    variances = pairwise(kernel, a, a) + pairwise(kernel, b, b)
    return variances - 2 * pairwise(kernel, a, b) <= negligible(variances) * variances


def _select_for_targets(
    joint: Field, m: int, k: int, candidates: int | None, mesh: Mesh | None
) -> tuple[Array, tuple[Block, ...]]:
    """Only the targets' columns matter, so the data need no order."""
    places = np.asarray(geometry(joint.kernel, joint.x))
    order = ordered(places[:m], 1, initial=places[m:]).order
    by_rank = np.concatenate([np.arange(m, len(places)), np.asarray(order)[::-1]])
    width = min(candidate_count(candidates, k), len(places) - 1)
    wide = lone_block(neighbours.nearest_below(places, by_rank, width, start=len(places) - m))
    return order, (keep_best(joint, wide, k, fixed_rule(k, True, False), mesh),)


def _target_columns(pattern: Pattern, joint: Field, m: int) -> tuple[Array, tuple[Block, ...]]:
    check_pattern("pattern", pattern, joint.x)
    order = np.asarray(pattern.order)[:m]
    if order.max() >= m:
        raise ValueError(
            "pattern must be for concatenate([x_new, x]), with the targets first in its order. "
            "Build it with order=joint_order(x, x_new)."
        )
    blocks = jax.device_get(pattern._blocks)
    needed = (Block(*(a[block.rows[:, -1] < m] for a in block)) for block in blocks)
    return as_jax(order), tuple(block for block in needed if len(block.rows))


@jax.jit
def _condition(columns: Triangle, known: Array) -> tuple[Triangle, Array, Array]:
    inside = columns.rows < len(columns.order)
    precision = columns._replace(
        rows=jnp.where(inside, columns.rows, -1), values=jnp.where(inside, columns.values, 0)
    )
    depths, pull = triangular.levels(precision), triangular.multiply_transposed(columns, known)
    return precision, depths, -triangular.solve_transposed(precision, depths, pull)


@jax.jit
def _variances(precision: Triangle, depths: Array) -> Array:
    """The row sums of squares of inv(L'), a few of its columns at a time."""
    m = len(depths)
    width = min(_RIGHT_SIDES, m)

    def add(block: Array, total: Array) -> Array:
        units = jnp.eye(m, width, -block * width, total.dtype)
        return total + (triangular.solve_transposed(precision, depths, units) ** 2).sum(axis=1)

    return lax.fori_loop(0, -(-m // width), add, jnp.zeros_like(precision.diagonal))
