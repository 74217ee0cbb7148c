"""The loss that `fit` minimises, compiled once for all patterns of one size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxchol._src.backend.compiling import jit_by_size
from jaxchol._src.backend.padding import as_jax, padded
from jaxchol._src.inference.likelihood import Profile, all_terms, profile
from jaxchol._src.inference.moments import Terms
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.parameters import Layout, Space
from jaxchol._src.patterns.pattern import Pattern

_RUN = 128  # columns that are sampled together: a whole number of chunks
_SAMPLED_RUNS = 48
LARGE = 3 * _RUN * _SAMPLED_RUNS  # from this many rows, a sample of the columns pays


class Objective:
    """The negative profile log-likelihood on one pattern, as a function of a `Space` vector."""

    def __init__(
        self,
        space: Space,
        data: tuple,
        pattern: Pattern,
        *,
        sampled: bool = False,
        reml: bool,
        mesh: Mesh | None,
        report: Callable[[float], Any],
    ) -> None:
        """`data` is (x, known noise, y, design). `sampled` gives an estimate at far less cost."""
        n = len(pattern.order)
        (terms,) = all_terms(pattern, np.dtype(float))
        if sampled and n >= LARGE:
            terms = terms._replace(weights=terms.weights * _sample_weights(n, len(terms.rows)))
        arrays = as_jax((list(space.start.values()), padded(data), terms))
        self._run = functools.partial(
            _evaluate, *arrays, n, layout=space.layout, reml=reml, mesh=mesh
        )
        self._report = report
        self._seen: dict[bytes, tuple[Profile, np.ndarray]] = {}

    def profile(self, vector: np.ndarray) -> tuple[Profile, np.ndarray]:
        key = vector.tobytes()
        if key not in self._seen:
            self._seen[key] = jax.device_get(self._run(vector))
            self._report(float(self._seen[key][0].value))
        return self._seen[key]

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        result, gradient = self.profile(vector)
        return -float(result.value), -gradient


def _sample_weights(n: int, length: int) -> np.ndarray:
    """One run from each stratum. Coarse columns come first and say most, so theirs are small."""
    edges = np.unique((n // _RUN * np.linspace(0, 1, _SAMPLED_RUNS + 1) ** 2).round().astype(int))
    weights = np.zeros(length // _RUN + 1)
    weights[(edges[:-1] + edges[1:]) // 2] = np.diff(edges)
    return np.repeat(weights, _RUN)[:length]


@jit_by_size("layout", "reml", "mesh")
def _evaluate(
    start: list,
    data: tuple,
    terms: Terms,
    n: int,
    vector: Array,
    layout: Layout,
    reml: bool,
    mesh: Mesh | None,
) -> tuple[Profile, Array]:
    x, known_noise, y, design = data

    def value(vector: Array) -> tuple[Array, Profile]:
        kernel, noise = layout.unpack(start, vector)
        field = Field(kernel._checked(x), x, known_noise + noise)
        result = profile(field, y, design, (terms,), n, reml, mesh)
        return result.value, result

    gradient, result = jax.grad(value, has_aux=True)(vector)
    return result, gradient
