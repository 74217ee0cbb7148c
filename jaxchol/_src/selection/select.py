"""Selection among given candidates, for given targets."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import as_array
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned, names_of
from jaxchol._src.kernels.base import Kernel, checked
from jaxchol._src.kernels.field import Field
from jaxchol._src.selection.candidates import Candidates, Selection
from jaxchol._src.selection.one_target import select_by_correlation, select_for_one
from jaxchol._src.selection.partial import select_partially
from jaxchol._src.selection.several_targets import select_in_pool, with_targets


def select_partial(
    kernel: Kernel,
    candidates: ArrayLike,
    targets: ArrayLike,
    reach: ArrayLike,
    k: int,
    noise: ArrayLike = 0.0,
    *,
    mask: ArrayLike | None = None,
    per_nonzero: bool = False,
) -> Selection:
    """Greedy selection where candidate c conditions only the first `reach[c]` targets.

    The targets are in elimination order, so each also conditions on the targets after it. Each
    pick most lowers the sum of their conditional log-variances, in $O(C (k + m)^2)$ in all.

    Args:
        kernel: The covariance function.
        candidates: Points, shape (C, D) or (C,).
        targets: Points (m, D), free of noise.
        reach: Whole numbers (C,) from 0 to m: how many targets precede each candidate.
        k: The budget.
        noise: The candidates' noise variance, shape () or (C,).
        mask: Booleans (C,), false for padding that must not be picked.
        per_nonzero: Whether to rank by the gain divided by `reach`, the nonzeros that a pick adds
            to a factor. The gains returned are not divided.

    >>> picks = jc.select_partial(jc.Matern(), [1.1, 0.1, 1.2], [0.0, 1.0], [0, 1, 2], k=3)
    >>> picks.indices.tolist()
    [1, 2, -1]
    """
    field, targets, mask = checked_problem(kernel, candidates, targets, noise, mask)
    reach = checks.indices("reach", reach, len(targets) + 1)
    if len(reach) != len(mask):
        raise ValueError(f"reach must have one entry a candidate, {len(mask)}, not {len(reach)}.")
    method = "per nonzero" if per_nonzero else "partial"
    return selected(field, targets, mask, reach, k=checks.count("k", k), method=method)


def checked_problem(
    kernel: Kernel, candidates: ArrayLike, targets: ArrayLike, noise: ArrayLike, mask: ArrayLike
) -> tuple[Field, Array, ArrayLike]:
    x = checks.points("candidates", candidates)
    targets = checks.floats("targets", aligned("targets", targets, names_of(candidates)))
    if targets.ndim == 0 or (targets.ndim == 1 and x.shape[1] > 1):
        targets = targets[None]
    targets = checks.points("targets", targets, like=x)
    if mask is None:
        mask = np.ones(len(x), bool)
    mask = jnp.asarray(mask) if checks.is_traced(mask) else as_array(mask)
    if mask.shape != (len(x),) or mask.dtype != bool:
        raise ValueError(
            f"mask must be {len(x)} booleans, but is {mask.dtype} of shape {mask.shape}."
        )
    return Field(checked(kernel, x, targets), x, checks.noise(noise, x)), targets, mask


@compiled("k", "method")
def selected(
    field: Field, targets: Array, mask: Array, reach: Array | None, k: int, method: str
) -> Selection:
    (kernel, x, noise), targets = lax.stop_gradient((field, targets))
    count, m, budget = len(x), len(targets), min(max(k, 1), len(x))
    x = jnp.where(mask[:, None], x, targets[:1])  # traced padding may hold anything
    kernel, features = kernel._lifted(jnp.concatenate([x, targets]))
    candidates = Candidates(kernel, features[:count].T, jnp.where(mask, noise, 0), mask)
    targets, no_noise = features[count:].T, jnp.zeros((), x.dtype)
    if reach is not None:
        # Ranks run against the elimination order, and candidates between targets keep theirs.
        levels = jnp.concatenate([2 * (m - reach), 2 * (m - jnp.arange(m, dtype=jnp.int32)) - 1])
        ranks = jnp.argsort(jnp.argsort(levels)).astype(jnp.int32)
        members = count + jnp.arange(m, dtype=jnp.int32)[::-1]
        pool = with_targets(candidates, targets)
        per_nonzero = method == "per nonzero"
        picks, gains = select_partially(pool, ranks, members, budget, budget, per_nonzero)
    elif method == "correlation":
        picks, gains = select_by_correlation(candidates, targets[:, 0], no_noise, budget)
    elif method == "cholesky" and m == 1:
        picks, gains = select_for_one(candidates, targets[:, 0], no_noise, budget, False).selection
    else:
        picks, gains = select_in_pool(with_targets(candidates, targets), m, budget, method)
    return with_length(Selection(picks, gains), k)


def with_length(selection: Selection, k: int) -> Selection:
    (picks, gains), spare = selection, (0, max(k - len(selection.indices), 0))
    return Selection(jnp.pad(picks[:k], spare, constant_values=-1), jnp.pad(gains[:k], spare))
