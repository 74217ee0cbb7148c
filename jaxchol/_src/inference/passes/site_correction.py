"""A quadrature term for each site, which mends most of the Laplace approximation's error.

That approximation takes each site's likelihood for a normal one. The term is the logarithm of the
true likelihood's integral under the site's cavity distribution, over that of the normal one. It is
exact for a field of white noise, which the plain approximation favours where events are rare.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.inference.mode import Responses

_STEPS = np.linspace(-3, 3, 26)  # none at the mode, where a sharp limit has its step
# In standard deviations. They reach far, since a one-sided likelihood leaves a wider tail.
_NODES, _WIDTHS = 1.5 * np.sinh(_STEPS)[:, None], np.cosh(_STEPS)[:, None]
_NEGLIGIBLE = -200.0  # the logarithm of an integrand


def site_corrections(
    responses: Responses, mode: Array, curvatures: Array, variances: Array
) -> Array:
    """The terms (S,), given each site's curvature at the mode and its posterior variance."""

    def log_likelihoods(moves: Array) -> Array:
        return jax.vmap(lambda move: responses.by_site(responses.density.log, mode + move))(moves)

    moves = jnp.sqrt(jnp.maximum(variances, 1e-300))[None] * _NODES
    tangent = log_likelihoods(0 * mode[None]) + responses.slopes(mode)[None] * moves
    cavity = -jnp.maximum(1 - curvatures * variances, 0)[None] * _NODES**2 / 2
    # A density may overflow far out, and must not be differentiated there.
    counts = lax.stop_gradient(log_likelihoods(moves) - tangent + cavity) > _NEGLIGIBLE
    true = log_likelihoods(jnp.where(counts, moves, 0)) - tangent + cavity
    normal = cavity - curvatures[None] * moves**2 / 2
    integrals = (
        jax.nn.logsumexp(a + np.log(_WIDTHS), 0)
        for a in (jnp.where(counts, true, -jnp.inf), normal)
    )
    return jnp.subtract(*integrals)
