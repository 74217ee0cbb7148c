"""Which rows stand at one site."""

import jax
import numpy as np

from jaxchol._src.backend.padding import array_library, inverse
from jaxchol._src.inputs.checks import ArrayLike


def first_at_site(x: ArrayLike) -> ArrayLike:
    """For each row, the first row with the same coordinates."""
    xp = array_library(x)
    x = np.asarray(x) if xp is np else jax.lax.stop_gradient(x)
    if xp is np and np.diff(np.sort(x[:, 0])).all():  # as is usual, and far quicker to tell
        return np.arange(len(x), dtype=np.int32)
    keys = x.T[::-1] if x.shape[1] <= 4 else (x[:, 0], (x * _mixing(x)).sum(axis=1))
    order = xp.lexsort(keys).astype(np.int32)
    is_new = (x[order] != xp.roll(x[order], 1, axis=0)).any(axis=1)
    starts = xp.where(is_new, np.arange(len(x), dtype=np.int32), 0)
    starts = np.maximum.accumulate(starts) if xp is np else jax.lax.cummax(starts)
    return order[starts][inverse(order)]


def _mixing(x: ArrayLike) -> np.ndarray:
    """Weights that make one key of many columns. A clash could only leave equal rows apart."""
    return np.random.default_rng(0).uniform(1, 2, (1, x.shape[1])).astype(x.dtype)


def distinct_sites(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points (S, D) in order of appearance, and each row's place among them (N,)."""
    first = first_at_site(x)
    is_first = first == np.arange(len(x))
    return x[is_first], (is_first.cumsum(dtype=np.int32) - 1)[first]
