"""Steps from local kriging towards exact kriging.

Conjugate gradients, with the sparse factor as their preconditioner, give duals a for C a = y and
leave a residual r. A target t then gets k(t, X) a plus the local kriging of r. Its error is the
product of two small ones, and at most its standard deviation times sqrt(r' inv(C) r).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.control_flow import scan
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import array_library, as_jax
from jaxchol._src.conditioning.prior import Prior, solve_sites
from jaxchol._src.factors.conjugate_gradient import Iterate, dots, ratio
from jaxchol._src.factors.hierarchy import Hierarchy
from jaxchol._src.factors.products import Sources, checked_product, sample_of, tree_of
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel

# The errors of a product, in conditional standard deviations of the sites: of a step, of a target.
_STEP_ERROR, _TARGET_ERROR = 2e-2, 3e-3
CLOSE_ENOUGH = 0.3  # of the bound, which a target's own error is seldom a tenth of
_MOST_STEPS, _MOST_PAIRS, _PAIRS_PER_SITE = 60, 3e10, 2e5  # the greater number of pairs holds
_LEAST_FALL = 0.03  # of the bound; with less, the steps may have done harm


class Refinement(NamedTuple):
    """k(t, X) a, for the sites X."""

    sources: Sources
    tree: Hierarchy | None
    errors: ArrayLike  # (r,), of a target's sum

    def of(self, kernel: Kernel | None = None) -> Sources:
        """Ready for targets, with the whole kernel or with a term of it."""
        sources = self.sources._replace(kernel=kernel or self.sources.kernel)
        return as_jax(sources.within(self.errors, self.tree))


class Refined(NamedTuple):
    refinement: Refinement | None
    residuals: ArrayLike  # (N, r): what is left of the rows' values to krige locally
    steps: int
    bound: ArrayLike  # sqrt(r' inv(C) r), for the worst column


def refined(
    prior: Prior, noise: ArrayLike, values: ArrayLike, steps: int | None, mesh: Devices
) -> Refined:
    """For padded values (N, r) of rows with this noise, less all but the field.

    Without a number of `steps`, it goes on until it is close enough or its budget is spent.
    """
    xp, (kernel, _, layout, _) = array_library(prior, noise, values), prior
    means, of_sites, is_site = map(xp.asarray, _at_sites(prior, noise, values))

    def solve(residuals: ArrayLike) -> ArrayLike:
        return xp.asarray(solve_sites(prior, noise, residuals, mesh=mesh))

    start = Iterate.at_zero(means).turned(solve)
    tree, first = tree_of(kernel, layout.points), start.direction
    # For values from the process, E first' first is the trace of inv(C).
    trace = dots(first, first)[0] * is_site.sum(dtype=means.dtype)
    unit = xp.asarray(ratio(*lax.stop_gradient((start.energy[0], trace**0.5))))

    def allowed(now: Iterate) -> ArrayLike:
        return _STEP_ERROR * unit * lax.stop_gradient(ratio(now.energy, start.energy))[0] ** 0.5

    def following(now: Iterate) -> Iterate:
        sources = as_jax(Sources(kernel, layout.points, now.direction))
        product = checked_product(sources, tree, allowed(now), mesh)
        image = xp.where(is_site[:, None], product + of_sites[:, None] * now.direction, 0)
        return now.moved(image).turned(solve)

    last, count = start, 0
    if steps is None:
        sources = as_jax(Sources(kernel, layout.points, first)).within(allowed(start), tree)
        n = len(means)
        pairs = n * sources.with_work(np.asarray(layout.points)[sample_of(n)], mesh)[1].mean()
        most = min(max(_MOST_PAIRS, _PAIRS_PER_SITE * n) // pairs, _MOST_STEPS)
        while count < most and last.energy.max() > CLOSE_ENOUGH**2:
            last, count = following(last), count + 1
        if not (last.energy <= np.maximum(_LEAST_FALL**2 * start.energy, CLOSE_ENOUGH**2)).all():
            return Refined(None, values, 0, np.nan)
    elif xp is np and is_outermost():
        while count < steps:
            last, count = following(last), count + 1
    else:
        xp = jnp
        last, count = scan(lambda now, _: (following(now), None), start, length=steps)[0], steps
    refinement = Refinement(Sources(kernel, layout.points, last.x), tree, _TARGET_ERROR * unit)
    residuals = values - (means - last.residual)[xp.asarray(layout.sites)]
    return Refined(refinement, residuals, count, abs(last.energy).max() ** 0.5)


def with_far(mean: ArrayLike, far: Sources | None, targets: ArrayLike, mesh: Devices) -> ArrayLike:
    """The local kriging (M,) or (M, r) of the residuals, plus k(t, X) a if there is any."""
    if far is None:
        return mean
    sums = far.at(targets, mesh)
    return mean + (sums if mean.ndim == 2 else sums[:, 0])


@compiled()
def _at_sites(prior: Prior, noise: Array, values: Array) -> tuple[Array, Array, Array]:
    """The sites' means and their noise, and which are no padding."""
    pooling, table = prior.pooling(noise), prior.layout.table
    assert table is not None
    return pooling.means(values), pooling.noise, table[:, -1] >= 0
