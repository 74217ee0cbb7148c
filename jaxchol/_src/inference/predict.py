"""Prediction one target at a time: select among nearby points, then condition on them."""

import dataclasses
import functools

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import as_jax, in_batches, padded
from jaxchol._src.backend.precision import KeepsPrecision
from jaxchol._src.backend.records import pytree, static
from jaxchol._src.conditioning.pooling import Pooling
from jaxchol._src.geometry.outputs import share_of
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.inference.kriging import Data, Targets, krige, refuse_nan
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inference.shared import KrigingData, SharedWeights, k_of_columns, with_shared
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names, names_of
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field, geometry, kinds_of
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

    def __call__(self, x_new: ArrayLike) -> Prediction:
        return as_jax(self._at(self._checked(x_new)))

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
        return Prediction(mean.reshape(len(mean), *self._shape), variance)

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
    field = Field.checked(kernel, x, noise)
    y = checks.per_row("y", y, len(field.x), field.x.dtype)
    field.refuse_exact_repeats()
    data = KrigingData(field, y)
    if checks.count("shared", shared):
        data = with_shared(field, y, shared, k_of_columns(k, len(y)), mesh)
    return dataclasses.replace(prepared(data, k, candidates, mesh, names_of(x)), _shape=y.shape[1:])


def prepared(
    data: KrigingData, k: int, candidates: int | None, mesh: Mesh | None, names: Names
) -> Predictor:
    """Its means have shape (M, R)."""
    (field, y, shared), k = data, checks.count("k", k, least=1)
    merged, values, sites = indexed(field, y, nearby.CANDIDATES_PER_PICK * k, k, candidates)
    kernel, like, merged = as_jax((field.kernel, field.x[:1], merged.padded().lifted()))
    values, shared = as_jax((padded(values), shared))
    shape = (values.shape[1] - (len(shared.root) if shared else 0),)
    return Predictor(kernel, like, merged, values, sites, k, shape, names, mesh, shared)


def indexed(
    field: Field, y: ArrayLike, total: int, k: int, candidates: int | None
) -> tuple[Field, ArrayLike, Sites]:
    """The data, with values (N, R), and `total` candidates unless the caller names the nearest."""
    places, values = geometry(field.kernel, field.x), y.reshape(len(y), -1)
    offered, kinds = np.ones(len(y), bool), kinds_of(field.kernel, field.x)
    if candidates is not None:
        return (
            field,
            values,
            Sites.of(places, nearby.nearest_count(candidates, k), offered, kinds, True),
        )
    if Sites.can_skip_rows(places, kinds):
        first = first_at_site(field.x)
        offered = first == np.arange(len(y), dtype=np.int32)
        if checks.is_traced(offered) or not offered.all():
            pooling = Pooling.of(first, field.noise, len(y))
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
        noise: The variance of the noise in `y`, shape () or (N,).
        candidates: How many nearest points to choose among. By default there are about 3 k, at
            several scales, rows at one site count as one, and in 5 to 20 dimensions the search
            is approximate.
        shared: How many points every target also conditions on, as in `select_pattern`. All the
            data then inform each target, at the cost of one factor of them with k / 2 points a
            column, and $O(N m)$ memory.
        mesh: Devices to spread the targets over; by default all local ones.

    >>> x = np.linspace(0, 6, 200)
    >>> prediction = jc.predict(jc.Matern(nu=2.5), x, np.sin(x), [np.pi / 2])
    >>> round(prediction.mean.item(), 3)
    1.0
    """
    return predictor(kernel, x, y, k, noise, candidates=candidates, shared=shared, mesh=mesh)(x_new)
