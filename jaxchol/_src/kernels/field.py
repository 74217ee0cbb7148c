"""A kernel with its points and noise: the covariance matrix that is never formed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, pad_rows, padded, unpadded
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import Names, aligned
from jaxchol._src.kernels.base import Kernel, Outputs, Pair, checked, pairwise
from jaxchol._src.kernels.derived import residual
from jaxchol._src.kernels.derived.residual import Residual
from jaxchol._src.kernels.derived.roughened import Roughened
from jaxchol._src.kernels.stationary import Stationary

# An index whose point reads as NaN. It carries a failure through traced integer arrays.
FAILED = np.iinfo(np.int32).max


class Field(NamedTuple):
    kernel: Kernel
    x: ArrayLike  # (N, D)
    noise: ArrayLike  # () or (N,)

    @classmethod
    def checked(cls, kernel: Kernel, x: ArrayLike, noise: ArrayLike) -> "Field":
        x = checks.sites(x)
        return cls(checked(kernel, x), x, checks.noise(noise, x))

    def refuse_exact_repeats(self) -> None:
        """Two rows at one place that both lack noise have a singular covariance."""
        if checks.is_traced(self):
            return
        rows = np.flatnonzero(np.broadcast_to(np.asarray(self.noise) == 0, len(self.x)))
        if len(rows) < 2 or checks.is_traced(places := geometry(self.kernel, self.x)):
            return
        host = np.asarray(places)
        if kinds := kinds_of(self.kernel, self.x):
            host = np.column_stack([host, kinds.of_rows])
        rows = rows[np.lexsort(host[rows].T)]
        repeats = np.flatnonzero((host[rows[1:]] == host[rows[:-1]]).all(axis=1))
        if len(repeats):
            first, second = rows[repeats[np.argmin(rows[repeats + 1])] :][:2]
            raise ValueError(
                f"x repeats a site without noise: rows {first} and {second} are both at "
                f"{np.asarray(self.x)[first]} ({len(repeats)} repeats in all). "
                "Pass noise > 0, or merge them."
            )

    def around(self, targets: ArrayLike, names: Names) -> ArrayLike:
        """The argument `x_new`, checked against these points, their names and their kernel."""
        targets = checks.points("x_new", aligned("x_new", targets, names), like=self.x)
        self.kernel._checked(targets)
        return targets

    def less_shared(self, pivots: ArrayLike | None, least_nugget: float = 0.0) -> "Field":
        """What the shared points at these rows (m,), padded with -1, leave of the field.

        It has the `resolvable_noise`, since it is a difference. None leaves the field as it is.
        """
        if pivots is None:
            return self
        pivots = pad_rows(pivots, len(pivots) + -len(pivots) % residual.WRITTEN_TERMS, -1)
        nugget = np.asarray(max(least_nugget, residual.pivot_nugget(self.x.dtype)), self.x.dtype)
        points, root, noise = _less_shared(self.padded(), pivots, nugget)
        return Field(Residual(self.kernel, points, root), self.x, unpadded(noise, len(self.x)))

    def resolvable_noise(self) -> Array:
        """Shape (N,): the noise, or else what rounding makes up of a conditional variance."""
        kernel, x, noise = self.lifted()
        return jnp.maximum(noise, residual.rounding_floor(x.dtype) * pairwise(kernel, x.T, x.T))

    def features(self) -> ArrayLike:
        """Of a field `less_shared`: F (N, m), such that F F' is what was taken from it."""
        assert isinstance(self.kernel, Residual)
        return unpadded(self.kernel.features(padded(self.x)), len(self.x))

    def apart(self, mesh: Devices) -> tuple["Field", Array | None]:
        """The whole field, lifted; and if this one is `less_shared`, the features."""
        if not isinstance(self.kernel, Residual):
            return self.lifted(), None
        return self._replace(kernel=self.kernel.kernel).lifted(), self.kernel.features(self.x, mesh)

    def padded(self) -> "Field":
        return Field(self.kernel, *padded((self.x, self.noise)))

    def lifted(self) -> "Field":
        return Field(*self.kernel._lifted(self.x), self.noise)

    def points_at(self, rows: Array) -> Array:
        """Shape (D, *rows.shape)."""
        return jnp.moveaxis(take(self.x, rows), -1, 0)

    def noise_at(self, rows: Array) -> Array:
        return take(self.noise, rows) if self.noise.ndim else jnp.full(rows.shape, self.noise)


@compiled()
def _less_shared(field: Field, pivots: Array, nugget: Array) -> tuple[Array, Array, Array]:
    points = take(field.x, pivots)
    root = residual.root_at(field.kernel, points, pivots >= 0, nugget)
    return points, root, field.resolvable_noise()


class Kinds(NamedTuple):
    """The output that each row observes."""

    of_rows: ArrayLike  # (N,)
    outputs: Outputs


def kinds_of(kernel: Kernel, x: ArrayLike) -> Kinds | None:
    outputs = kernel._outputs(x.shape[1])
    return outputs and Kinds(array_library(x).asarray(x)[:, -1].astype(np.int32), outputs)


def take(array: Array, rows: Array) -> Array:
    """`array[rows]`, with row 0 for padding and NaN beyond the end."""
    found = jnp.asarray(array).at[rows].get(mode="clip", wrap_negative_indices=False)
    is_inside = jnp.expand_dims(rows < len(array), range(rows.ndim, found.ndim))
    return jnp.where(is_inside, found, jnp.nan)


def geometry(kernel: Kernel, x: ArrayLike) -> Array:
    """The points in which to measure distance: x itself if that does, lest rounding move ties."""
    if _is_isotropic(kernel):
        return x
    return unpadded(lax.stop_gradient(kernel.coordinates(padded(x))), len(x))


def _is_isotropic(kernel: Kernel) -> bool:
    if isinstance(kernel, Roughened | Residual):
        return _is_isotropic(kernel.kernel)
    if isinstance(kernel, Pair):
        return _is_isotropic(kernel.left) and _is_isotropic(kernel.right)
    return isinstance(kernel, Stationary) and np.ndim(vars(kernel).get("lengthscale", ())) == 0
