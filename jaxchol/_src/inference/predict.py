"""Prediction one target at a time: select among nearby points, then condition on them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax, in_batches, padded
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.conditioning.posterior import SKETCH_WIDTH
from jaxchol._src.factors.products import Sources
from jaxchol._src.families.base import Family
from jaxchol._src.geometry.outputs import share_of
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.inference.data import kriging_data
from jaxchol._src.inference.kriging import Data, Targets, krige, refuse_nan
from jaxchol._src.inference.paths import Paths, mixing, observed
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.refinement import with_far
from jaxchol._src.inference.shared import KrigingData, SharedWeights
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.absent import absent_rows
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names, names_of
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field, geometry, kinds_of
from jaxchol._src.kernels.spectra import Waves
from jaxchol._src.selection import nearby
from jaxchol._src.selection.nearby import Sites


@pytree
class Predictor(KeepsPrecision):
    """Data with their search index. Call it on targets (M, D). See `predictor`."""

    _kernel: Kernel
    _like: Array  # (1, D): a point of the data
    _field: Field  # lifted
    _values: Array  # (N, R)
    _sites: Sites
    _k: int = static()
    _shape: tuple[int, ...] = static()  # of a row of y
    _names: Names = static()  # of the columns of x
    _mesh: Mesh | None = static()
    _shared: SharedWeights | None = None  # then the field is what the shared points leave
    _sketch: int = static(default=0)  # the last columns, which are a root of a latent covariance
    _far: Sources | None = None  # what refinement adds to the mean

    def __call__(self, x_new: ArrayLike) -> Prediction:
        mean, variance = self._at(targets := self._checked(x_new))
        end = self._width - self._sketch
        variance = variance + (mean[:, end:] ** 2).sum(axis=1)
        mean = with_far(mean[:, :end], self._far, targets, self._mesh)
        return as_jax(Prediction(mean.reshape(len(mean), *self._shape), variance))

    def sample_paths(self, key: Array, count: int) -> Paths:
        """`count` draws from the posterior as a function, whose values have shape (count, M).

        They agree between calls and have derivatives in the targets. At each target they have the
        predictor's mean and variance. The kernel must be a built-in stationary one, with any sums,
        products and warps. It takes time and memory in proportion to N times `count`.

        >>> x = np.linspace(0, 6, 200)
        >>> paths = jc.predictor(jc.Matern(nu=2.5), x, np.sin(x)).sample_paths(jax.random.key(0), 3)
        >>> paths([np.pi / 2]).round(2).tolist()
        [[1.0], [1.0], [1.0]]
        """
        first, second = jax.random.split(key)
        mix = mixing(first, count, self._width, 0, self._shape, self._like)
        return Paths(*self._drawn(second, mix))

    @property
    def _width(self) -> int:
        """Of the means from `_at`."""
        return self._values.shape[1] - (len(self._shared.root) if self._shared else 0)

    def _drawn(self, key: Array, mix: Array) -> tuple[Waves, "Predictor"]:
        """Prior draws, and a predictor of the values times `mix` less what it would see of them."""
        keys, count, (_, x, noise) = jax.random.split(key, 3), mix.shape[1], self._field
        prior, m = Waves.of(self._kernel, self._like, keys[0], count), -self._width
        values, shared = self._values[:, m:] @ mix, self._shared
        values -= observed(prior.at_lifted(x), noise, keys[1])
        if shared:  # the prior's own weights give way to a draw of those given the data
            parts, per_weight = vars(self._kernel), self._values[:, :m]
            own = parts["root"].T @ prior.at(parts["points"])
            moved = shared.root @ jax.random.normal(keys[2], own.shape, own.dtype)
            values += x[:, -len(own) :] @ own - per_weight @ moved
            values = jnp.hstack([per_weight, values])
            shared = shared._replace(mean=shared.mean @ mix + moved - own)
        changes: dict = {"_values": values, "_shared": shared, "_shape": (count,), "_sketch": 0}
        return prior, dataclasses.replace(self, **changes)

    def _checked(self, x_new: ArrayLike) -> ArrayLike:
        return Field(self._kernel, self._like, self._field.noise).around(x_new, self._names)

    def _at(self, targets: ArrayLike) -> Prediction:
        data: tuple = self._field, self._values
        if self._shared is None:
            stage, points = krige, self._kernel._lifted(targets)[1]
        else:
            stage, data, points = _krige_shared, (data, self._kernel, self._shared), targets
        width, size = self._sites.width, nearby.batch_for(targets)
        options: dict = {"k": min(self._k, width), "mesh": self._mesh}
        if len(targets) > size and is_outermost():  # it compiles while the search does
            blank = np.zeros((size, points.shape[1]), points.dtype)
            stage.prepare(as_jax(data), (blank, np.zeros((size, width), np.int32)), **options)
        near = self._sites.near(geometry(self._kernel, targets), self._mesh)
        mean, variance = in_batches(functools.partial(stage, **options), data, (points, near), size)
        refuse_nan(variance)
        return Prediction(mean, variance)

    def __repr__(self) -> str:
        return f"Predictor(k={self._k})"


@compiled("k", "mesh", work="one loop")
def _krige_shared(
    model: tuple[Data, Kernel, SharedWeights], targets: Targets, k: int, mesh: Devices
) -> tuple[Array, Array]:
    """As `krige`, but it lifts the targets itself, so that only a batch's features are held."""
    (data, kernel, weights), (points, near) = model, targets
    points = kernel._lifted(points)[1]
    kriged, variance = krige(data, (points, near), k=k, mesh=mesh)
    mean, root = weights.added_to(kriged, points[:, -len(weights.root) :])
    return mean, variance + (root**2).sum(axis=1)


def predictor(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    k: int = 40,
    noise: ArrayLike = 0.0,
    *,
    candidates: int | None = None,
    shared: int = 0,
    refine: int = 0,
    family: Family | str = "gaussian",
    offset: ArrayLike = 0.0,
    mesh: Mesh | None = None,
) -> Predictor:
    r"""Prepare the data once, for a function of targets (M, D) that gives what `predict` would.

    The result is a pytree: pass it to a jitted function as an argument. A call then takes
    $O(k^3 + \log N)$ a target, also under `vmap`, `grad` and `scan`. Derivatives hold the selected
    points fixed. The arguments are those of `predict`.

    >>> x = np.linspace(0, 6, 200)
    >>> sine = jc.predictor(jc.Matern(nu=2.5), x, np.sin(x))
    >>> slope = jax.grad(lambda sine, target: sine(target[None]).mean[0], argnums=1)
    >>> round(jax.jit(slope)(sine, np.pi).item(), 3)
    -1.0
    """
    data = kriging_data(kernel, (x, y, noise, family, offset), k, shared, refine, mesh)
    shape, sketch = ((), SKETCH_WIDTH) if data.latent else (data.shape, 0)
    whole = prepared(data, k, candidates, mesh, names_of(x))
    return dataclasses.replace(whole, _shape=shape, _sketch=sketch, _far=data.far)


def prepared(
    data: KrigingData, k: int, candidates: int | None, mesh: Mesh | None, names: Names
) -> Predictor:
    """Its means have shape (M, R)."""
    (field, y, shared, *_), k = data, checks.count("k", k, least=1)
    checks.within_limits(len(y), k, 0)
    merged, values, sites = indexed(field, y, nearby.CANDIDATES_PER_PICK * k, k, candidates)
    kernel, like, merged = as_jax((field.kernel, field.x[:1], merged.padded().lifted()))
    values, shared = as_jax((padded(values), shared))
    return Predictor(kernel, like, merged, values, sites, k, (), names, mesh, shared)


def indexed(
    field: Field, y: ArrayLike, total: int, k: int, candidates: int | None
) -> tuple[Field, ArrayLike, Sites]:
    """The data, with values (N, R), and `total` candidates unless the caller names the nearest."""
    places, values = geometry(field.kernel, field.x), y.reshape(len(y), -1)
    is_absent, kinds = absent_rows(field.noise), kinds_of(field.kernel, field.x)
    is_absent = np.zeros(len(y), bool) if is_absent is None else is_absent
    offered = ~is_absent
    if candidates is not None:
        nearest = nearby.nearest_count(candidates, k)
        return field, values, Sites.of(places, nearest, offered, kinds, True)
    if Sites.can_skip_rows(places, kinds):
        first = first_at_site(field.x)
        offered = first == np.arange(len(y), dtype=np.int32)
        if checks.is_traced(offered) or not offered.all():
            sites = array_library(first, is_absent).where(is_absent, -1, first)
            pooling = Pooling.of(sites, field.noise, len(y))
            values, field = pooling.means(values), field._replace(noise=pooling.noise)
    counts = nearby.scale_counts(share_of(total, kinds), places)
    return field, values, Sites.of(places, counts, offered, kinds, False)


def predict(
    kernel: Kernel,
    x: ArrayLike,
    y: ArrayLike,
    x_new: ArrayLike,
    k: int = 40,
    noise: ArrayLike = 0.0,
    *,
    candidates: int | None = None,
    shared: int = 0,
    refine: int = 0,
    family: Family | str = "gaussian",
    offset: ArrayLike = 0.0,
    mesh: Mesh | None = None,
) -> Prediction:
    r"""Predict a zero-mean field at each target $t$ from k points $s$ selected for it.

    $$\text{mean} = K_{ts} (K_{ss} + \Sigma_s)^{-1} y_s, \qquad
    \text{variance} = K_{tt} - K_{ts} (K_{ss} + \Sigma_s)^{-1} K_{st},$$

    where $\Sigma_s$ is the noise. Targets go in batches, so memory is bounded. To predict more than
    once, see `predictor`, and for the targets' joint distribution, `posterior`.

    Args:
        kernel: The covariance function.
        x: Points, shape (N, D) or (N,).
        y: Values, shape (N,) or (N, r).
        x_new: Targets, shape (M, D) or (M,).
        k: Conditioning points for each target.
        noise: The variance of the noise in `y`, shape () or (N,). Rows with `inf` are absent.
        candidates: How many nearest points to choose among. By default there are about 3 k, at
            several scales, rows at one site count as one, and in 5 to 20 dimensions the search
            is approximate.
        shared: How many points every target also conditions on, as in `select_pattern`. All the
            data then inform each target, at the cost of one factor of them with k / 2 points a
            column, and $O(N m)$ memory.
        refine: Steps of conjugate gradients that take the mean towards exact kriging, on a factor
            with k / 2 points a column and any shared ones. Four to eight usually do. Where near
            points screen little, as in many dimensions, too few can make the mean worse.
        family: The distribution of y, as in `expectation_propagation`, which then runs with k / 2
            points a column. The prediction is on the link scale.
        offset: A known mean of the data on that scale, shape () or (N,). Predictions leave it out.
        mesh: Devices to spread the targets over; by default all local ones.

    >>> x = np.linspace(0, 6, 200)
    >>> prediction = jc.predict(jc.Matern(nu=2.5), x, np.sin(x), [np.pi / 2])
    >>> round(prediction.mean.item(), 3)
    1.0
    """
    options: dict = {"candidates": candidates, "shared": shared, "refine": refine, "mesh": mesh}
    return predictor(kernel, x, y, k, noise, family=family, offset=offset, **options)(x_new)
