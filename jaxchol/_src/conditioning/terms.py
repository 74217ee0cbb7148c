"""The terms of a pattern's log-likelihood, all or a sample, in one shape that compiles once."""

import numpy as np

from jaxchol._src.backend import hosts
from jaxchol._src.backend.padding import as_jax, limited, pad_rows, padded
from jaxchol._src.conditioning.moments import Terms
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.patterns.pattern import Pattern, lone_block

_RUN = 128  # columns that are sampled together: a whole number of chunks


def all_terms(pattern: Pattern, dtype: np.dtype) -> tuple[Terms, ...]:
    terms = tuple(Terms(*block, np.ones(len(block.rows), dtype)) for block in pattern._blocks)
    return terms if hosts.is_shared(terms[0].rows) else padded(terms, fill=-1)


def terms_of(pattern: Pattern, columns: int | None) -> tuple[Terms, float]:
    """About so many columns if that is few of them, weighted to stand for all; and their share."""
    n, (terms,) = len(pattern.order), all_terms(pattern, np.dtype(float))
    if not columns or n < 3 * columns:
        return as_jax(terms), 1.0
    # One run from each stratum. Coarse columns come first and say most, so theirs are small.
    edges = np.unique((n // _RUN * np.linspace(0, 1, columns // _RUN + 1) ** 2).round().astype(int))
    weights = np.zeros(len(terms.rows) // _RUN + 1)
    weights[(edges[:-1] + edges[1:]) // 2] = np.diff(edges)
    weights = np.repeat(weights, _RUN)[: len(terms.rows)]
    return as_jax(terms._replace(weights=terms.weights * weights)), columns / n


def thinned(terms: Terms, count: int) -> Terms:
    """About so many of them, evenly spread and weighted to stand for all. They come first."""
    if hosts.is_shared(terms.rows):
        return terms
    rows, members, weights = map(np.asarray, terms)
    used = np.flatnonzero(weights > 0)
    kept = used[:: -(-len(used) // count)]
    weights = pad_rows(weights[kept] * len(used) / len(kept), len(rows), 0)
    rows, members = (pad_rows(a[kept], len(rows), -1) for a in (rows, members))
    return as_jax(Terms(rows, members, weights))


def blank_pattern(n: int, k: int) -> Pattern:
    """With the shapes of n columns of k points, for compiling ahead."""
    places: ArrayLike = np.arange(n, dtype=np.int32)
    return Pattern(places, places, (lone_block(places[:, None].repeat(limited(k, n - 1) + 1, 1)),))
