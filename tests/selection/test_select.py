import functools

import chex
import jax
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxchol as jc

KERNEL = jc.Matern(lengthscale=0.3)
COUNT = 25
seeds = st.integers(0, 999)


def problem(seed, m, count=COUNT):
    rng = np.random.default_rng(seed)
    x, noise = rng.random((count + m, 2)), rng.random(count) * rng.choice([0, 0.1])
    matrix = oracles.covariance(x, np.append(noise, np.zeros(m)))
    return x[:count], x[count:], noise, rng.random(count) < 0.8, matrix


def assert_matches(selection, picks, gains):
    assert_array_equal(selection.indices[: len(picks)], picks)
    assert_array_equal(selection.indices[len(picks) :], -1)
    assert_allclose(selection.gains[: len(picks)], gains, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", ["cholesky", "precision"])
@pytest.mark.parametrize("m", [1, 4])
@given(seed=seeds)
def test_equals_brute_force(method, m, seed):
    x, targets, noise, mask, matrix = problem(seed, m)
    objective = functools.partial(oracles.entropy, matrix, range(COUNT, COUNT + m))
    selection = jc.select(KERNEL, x, targets, 6, noise, mask=mask, method=method)
    assert_matches(selection, *oracles.greedy(objective, np.flatnonzero(mask), 6))


def check_partial(seed, m, k, per_nonzero):
    x, targets, noise, mask, matrix = problem(seed, m)
    reach = np.random.default_rng(seed).integers(0, m + 1, COUNT)

    def objective(picks):
        total = 0
        for t in range(m):
            given = [*range(COUNT + t + 1, COUNT + m), *(c for c in picks if reach[c] > t)]
            total += oracles.entropy(matrix, [COUNT + t], given)
        return total

    useful = np.flatnonzero(mask & (reach > 0))
    expected = oracles.greedy(objective, useful, k, lambda c: reach[c] if per_nonzero else 1)
    options = {"mask": mask, "per_nonzero": per_nonzero}
    assert_matches(jc.select_partial(KERNEL, x, targets, reach, k, noise, **options), *expected)


@pytest.mark.parametrize("per_nonzero", [False, True])
@given(seed=seeds)
def test_partial_equals_brute_force(per_nonzero, seed):
    check_partial(seed, 4, 7, per_nonzero)


def test_partial_with_a_long_factor():
    check_partial(3, 62, 4, False)


def test_partial_under_jit_and_vmap():
    problems = [problem(seed, 4)[:3] for seed in range(2)]
    reach = np.arange(COUNT) % 5

    def select(x, targets, noise):
        return jc.select_partial(KERNEL, x, targets, reach, 7, noise)

    both = jax.jit(jax.vmap(select))(*map(np.stack, zip(*problems, strict=True)))
    for found, one in zip(zip(*both, strict=True), problems, strict=True):
        assert_matches(jc.Selection(*found), *select(*one))


def test_correlation_ignores_earlier_picks():
    x, target, noise, mask, matrix = problem(0, 1)
    correlations = matrix[-1, :-1] / np.sqrt(matrix.diagonal()[:-1]) * mask
    selection = jc.select(KERNEL, x, target, 5, noise, mask=mask, method="correlation")
    picks = np.argsort(-correlations)[:5]
    assert_matches(selection, picks, -np.log(1 - correlations[picks] ** 2) / 2)


@pytest.mark.parametrize("method", ["cholesky", "precision"])
def test_stops_when_the_rest_is_redundant(method):
    repeats = jc.select(KERNEL, [0.1, 0.1, 0.4, 0.4], 0.0, 6, method=method)
    assert_array_equal(repeats.indices, [0, 2, -1, -1, -1, -1])
    assert_array_equal(repeats.gains[2:], 0)
    on_a_point = jc.select(KERNEL, [0.1, 0.2, 0.3, 0.4], 0.3, 6, method=method)
    assert_array_equal(on_a_point.indices, [2, -1, -1, -1, -1, -1])
    assert np.isfinite(on_a_point.gains).all()


def test_repeated_targets_count_once():
    x, targets, *_ = problem(0, 2)
    twice = jc.select(KERNEL, x, np.vstack([targets, targets]), 6)
    chex.assert_trees_all_close(twice, jc.select(KERNEL, x, targets, 6), rtol=1e-6)


def test_under_jit_and_vmap_with_garbage_in_the_padding():
    problems = [problem(seed, 1) for seed in range(3)]
    x, targets, noise, mask = (np.stack([p[i] for p in problems]) for i in range(4))
    x[~mask] = np.nan
    x[2, mask[2].argmax()] = np.nan

    def select(x, target, noise, mask):
        return jc.select(KERNEL, x, target, 6, noise, mask=mask)

    picks, gains = jax.jit(jax.vmap(select))(x, targets, noise, mask)
    for i in range(2):
        objective = functools.partial(oracles.entropy, problems[i][-1], [COUNT])
        expected = oracles.greedy(objective, np.flatnonzero(mask[i]), 6)
        assert_matches(jc.Selection(picks[i], gains[i]), *expected)
    assert np.isnan(gains[2]).all()
