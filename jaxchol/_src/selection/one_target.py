"""Greedy selection for one target, by a partial Cholesky factor."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxchol._src.backend.control_flow import fori_loop, get_at, put_at, repeat, scan
from jaxchol._src.backend.derivatives import with_derivatives_of
from jaxchol._src.kernels.base import pairwise
from jaxchol._src.kernels.derivatives import of_values
from jaxchol._src.selection.candidates import (
    Candidates,
    Selection,
    best_of,
    gain_of,
    negligible,
    scale_of,
)

_MOST_SEEDS = 12
_PANEL = 8


class Conditioned(NamedTuple):
    """A selection, with the Cholesky factor C of its picks and the target."""

    selection: Selection
    below: Array  # (k, k): below[j, i] is C[i, j] for i > j
    scales: Array  # (k,): 1 / C[j, j], and zero for padding
    loadings: Array  # (k,): the target's row of C
    variance: Array  # the target's, given the picks

    def whiten(self, values: Array) -> Array:
        """inv(C) @ values, for values (k, R) at the picks."""

        def substitute(j: Array, solved: Array) -> Array:
            rest = get_at(values, j) - get_at(self.below, j, axis=1) @ solved
            return put_at(solved, j, rest * get_at(self.scales, j))

        return fori_loop(0, len(values), substitute, jnp.zeros_like(values))

    def weigh(self, values: Array) -> Array:
        """inv(C') @ values. For the loadings, these are the picks' weights in the mean."""

        def substitute(step: Array, solved: Array) -> Array:
            j = len(values) - 1 - step
            rest = get_at(values, j) - get_at(self.below, j) @ solved
            return put_at(solved, j, rest * get_at(self.scales, j))

        return fori_loop(0, len(values), substitute, jnp.zeros_like(values))


def select_for_one(
    candidates: Candidates, target: Array, target_noise: Array, k: int, keep_positive: bool
) -> Conditioned:
    """Pick k times the candidate that most lowers the target's variance, in O(C k^2).

    That is the one with the greatest Cov(target, c | picks)^2 / Var(c | picks): the objective of
    section 3.1 of the paper, "A greedy approach".

    With `keep_positive`, stop short of a variance that a factor could not tell from zero.

    A slope is uncorrelated with a value very near it, yet that value is what makes the others
    informative. No greedy step sees this, so with slopes the first picks are the nearest rows.
    """
    priors, places = candidates.variances(), jnp.arange(len(candidates.noise), dtype=jnp.int32)
    prior = pairwise(candidates.kernel, target, target) + target_noise
    tiny, by_site = negligible(prior), of_values(candidates.kernel)
    closeness = None if by_site is None else candidates._replace(kernel=by_site).covariances(target)

    def choose(j: Array, factor: Array, variances: Array, cross: Array, left: Array) -> tuple:
        informative = (variances > tiny * priors) & (cross**2 > tiny**2 * prior * priors)
        scores = jnp.where(informative, cross**2 / jnp.where(informative, variances, 1), 0)
        pick = best_of(scores)
        taken = scores[pick] > 0
        if closeness is not None:
            is_new = variances > tiny * priors
            merits = jnp.where(is_new, 2 + closeness / jnp.abs(closeness).max(), 0)
            is_seed = (j < min(2 * k // 5, _MOST_SEEDS)) & (merits.max() > 0)
            pick, taken = jnp.where(is_seed, best_of(merits), pick), taken | is_seed
        if keep_positive:  # but a repeated site is taken, so that the factor fails on it
            taken &= (left - scores[pick] > tiny * prior) | (left == prior)
        scale = scale_of(variances[pick], taken)
        loading = cross[pick] * scale
        # Sliced here for the next step: XLA would not vectorise them fused into their users.
        chosen = jnp.where(taken, pick, -1), scale, loading, factor[:, pick]
        return factor, variances, cross, left, candidates.points[:, pick], chosen

    def condition(carry: tuple, j: Array) -> tuple[tuple, tuple]:
        factor, variances, cross, left, point, chosen = carry
        pick, scale, loading, row = chosen
        column = _less_products(candidates.covariances(point), row, factor, j) * scale
        variances = jnp.where(places == pick, 0, variances - column**2)
        state = put_at(factor, j, column), variances, cross - loading * column, left - loading**2
        return choose(j + 1, *state), (chosen, left)

    factor = jnp.zeros((k + -k % _PANEL, len(priors)), prior.dtype)
    start = choose(jnp.int32(0), factor, priors, candidates.covariances(target), prior)
    end, (chosen, before) = scan(condition, start, jnp.arange(k, dtype=jnp.int32))
    picks, scales, loadings, rows = chosen
    gains = jnp.where(picks >= 0, gain_of(before, before - loadings**2), 0)
    selection = candidates.vetted(Selection(picks, gains), jnp.isfinite(prior))
    return Conditioned(selection, rows.T[:k], scales, loadings, end[3] + 0 * selection.gains[0])


@functools.partial(with_derivatives_of, lambda column, row, factor, _: column - row @ factor)
def _less_products(column: Array, row: Array, factor: Array, filled: Array) -> Array:
    """`column - row @ factor`, where only so many rows of the factor are not zero."""

    def subtract(panel: Array, column: Array) -> Array:
        places = [_PANEL * panel + i for i in range(_PANEL)]
        return column - sum(get_at(row, i) * get_at(factor, i) for i in places)

    return repeat(0, lax.div(filled + _PANEL - 1, jnp.int32(_PANEL)), subtract, column)


def select_by_correlation(
    candidates: Candidates, target: Array, target_noise: Array, k: int
) -> Selection:
    """The k candidates most correlated with the target, each with the gain it has alone."""
    variances = candidates.variances()
    prior = pairwise(candidates.kernel, target, target) + target_noise
    falls = jnp.where(variances > 0, candidates.covariances(target) ** 2 / variances, -1)
    falls, picks = lax.top_k(falls, k)
    gains = jnp.where(falls >= 0, gain_of(prior, prior - falls), 0)
    selection = Selection(jnp.where(falls >= 0, picks, -1), gains)
    return candidates.vetted(selection, jnp.isfinite(prior))
