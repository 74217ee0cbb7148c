"""Selection for given targets, from nothing or in addition to data that are in hand."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import alike
from jaxchol._src.backend.padding import array_library
from jaxchol._src.inference.joint import Regressed, times_covariance
from jaxchol._src.inference.posterior import jointly_kriged
from jaxchol._src.inference.shared import KrigingData
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.absent import filled_in
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned, names_of
from jaxchol._src.kernels.base import Kernel
from jaxchol._src.kernels.field import Field
from jaxchol._src.selection.candidates import Candidates, Selection
from jaxchol._src.selection.select import checked_problem, selected, with_length
from jaxchol._src.selection.several_targets import select_in_pool

_K = 60  # conditioning points for each candidate and target
_MOST_EXACT = 20_000  # of those; beyond, their variances drop what hardly matters


def select(
    kernel: Kernel,
    candidates: ArrayLike,
    targets: ArrayLike,
    k: int,
    noise: ArrayLike = 0.0,
    *,
    mask: ArrayLike | None = None,
    method: str = "cholesky",
    given: ArrayLike | None = None,
    given_noise: ArrayLike | None = None,
) -> Selection:
    r"""Greedily pick the k candidates that say most about the targets.

    Each pick most lowers the log-determinant of the targets' covariance, given the picks $s$. For
    one target $t$, that is the candidate $c$ with the largest

    $$\frac{\mathrm{Cov}(y_t, y_c \mid y_s)^2}{\mathrm{Var}(y_c \mid y_s)}.$$

    Selection stops when what is left is numerically redundant. It takes $O(C k^2 + C m^2 + m^3)$,
    and works under `jit` and `vmap`.

    Args:
        kernel: The covariance function.
        candidates: Points, shape (C, D) or (C,).
        targets: One point (D,) or several (m, D). They are free of noise.
        k: The budget.
        noise: The candidates' noise variance, shape () or (C,).
        mask: Booleans (C,), false for padding that must not be picked.
        method: "cholesky" stores $O(C (k + m))$ numbers. "precision" picks the same points in
            $O(C + (k + m)^2)$, but is slower and loses more digits to smooth kernels.
            "correlation" is a baseline for one target, which ignores earlier picks.
        given: Points (N, D) that are observed already. All covariances are then those of
            `posterior`, so the picks add most to them, in a time that is near-linear in N.
        given_noise: Their noise variance, shape () or (N,); by default a single `noise`.

    The second pick here is the far side of the target, not the second nearest point:

    >>> jc.select(jc.Matern(nu=0.5), [0.1, 0.2, -0.5], 0.0, k=3).indices.tolist()
    [0, 2, -1]
    """
    checks.choice("method", method, "cholesky", "precision", "correlation")
    field, targets, mask = checked_problem(kernel, candidates, targets, noise, mask)
    if method == "correlation" and len(targets) > 1:
        raise ValueError(f"method='correlation' takes one target, but targets has {len(targets)}.")
    k = checks.count("k", k)
    if given is None or 0 in np.shape(given):
        return selected(field, targets, mask, None, k=k, method=method)
    if method != "cholesky" or (given_noise is None and field.noise.ndim):
        raise ValueError("given needs method='cholesky', and given_noise unless noise is a number.")
    given, noise = aligned("given", given, names_of(candidates)), field.noise
    x, noise = filled_in(given, noise if given_noise is None else given_noise)
    x = checks.points("given", x, like=field.x)
    data = Field(field.kernel._checked(x), x, noise.astype(x.dtype))
    data.refuse_exact_repeats()
    xp = array_library(field.x, targets, mask)
    points = xp.vstack([xp.where(mask[:, None], field.x, targets[:1]), targets])
    joint = jointly_kriged(KrigingData(data, x[:, :1]), points, _K, None, None)[1]
    return _select_given(joint, field.noise, mask, k=k, m=len(targets))


class _Given(NamedTuple):
    """As `Candidates`, under a joint posterior. A point is its number there."""

    joint: Regressed
    points: Array  # (1, C)
    noise: Array
    totals: Array  # (C,): the variances with the noise, and zero where not allowed

    def variances(self) -> Array:
        return self.totals

    def covariances(self, point: Array) -> Array:
        unit = jnp.arange(self.joint.size, dtype=jnp.int32)[:, None] == point[0]
        column = times_covariance(*alike((self.joint, unit.astype(self.noise.dtype))))
        return column[: len(self.noise), 0]

    def vetted(self, selection: Selection) -> Selection:
        return Candidates.vetted(self, selection)  # type: ignore[arg-type]


@compiled("k", "m")
def _select_given(joint: Regressed, noise: Array, mask: Array, k: int, m: int) -> Selection:
    joint, noise = lax.stop_gradient((joint, jnp.pad(jnp.where(mask, noise, 0), (0, m))))
    variances = joint.variance(joint.size <= _MOST_EXACT)[: len(noise)] + noise
    variances = jnp.where(jnp.pad(mask, (0, m), constant_values=True), variances, 0)
    pool = _Given(joint, jnp.arange(len(noise), dtype=jnp.int32)[None], noise, variances)
    return with_length(select_in_pool(pool, m, min(max(k, 1), len(mask)), "cholesky"), k)
