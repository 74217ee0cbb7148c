import jax
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import jaxchol as jc


def later_by_distance(x, order):
    """For each row, the rows after it, nearest first, and their distances."""
    distances, later = cdist(x, x), {}
    for place, row in enumerate(order):
        rows = order[place + 1 :]
        rows = rows[distances[row, rows].argsort()]
        later[row] = rows, distances[row, rows]
    return [later[row] for row in range(len(x))]


def balls(x, order, lengths, rho):
    later = later_by_distance(x, order)
    return [set(rows[d <= rho * lengths[i]]) for i, (rows, d) in enumerate(later)]


@given(
    n=st.integers(2, 250),
    k=st.sampled_from([0, 4, 12, 24]),
    seed=st.integers(0, 99),
    sort=st.booleans(),
)
def test_knn_equals_brute_force(n, k, seed, sort):
    x = oracles.points(n, seed=seed) ** 3
    order = x[:, 0].argsort() if sort else oracles.maximin(x)[0]
    pattern = jc.knn_pattern(x, k, order=order if sort else None)
    expected = [set(rows[:k]) for rows, _ in later_by_distance(x, order)]
    assert oracles.conditioning_sets(pattern) == expected
    assert pattern.nnz == n + sum(map(len, expected))


@given(rho=st.floats(1, 6), seed=st.integers(0, 99), p=st.sampled_from([1, 3]), own=st.booleans())
def test_ball_equals_brute_force(rho, seed, p, own):
    x = oracles.points(250, seed=seed) ** 2
    order, lengths = oracles.maximin(x, p)
    pattern = jc.ball_pattern(x, rho, p, order=order if own else None)
    assert oracles.conditioning_sets(pattern) == balls(x, order, lengths, rho)


@pytest.mark.parametrize("aggregate", [1.0, 1.5, 4.0])
def test_supernodes_follow_the_lambda_rule(aggregate):
    x = oracles.points(250)
    order, lengths = oracles.maximin(x)
    places, lone = order.argsort(), balls(x, order, lengths, 2.5)
    pattern = jc.ball_pattern(x, 2.5, aggregate=aggregate)
    sets, groups, free = oracles.conditioning_sets(pattern), np.asarray(pattern.groups), set(order)
    for row in (row for row in order if row in free):
        group = {j for j in lone[row] & free if lengths[j] <= aggregate * lengths[row]} | {row}
        free -= group
        assert set(np.flatnonzero(groups == groups[row])) == group
        union = group.union(*(lone[j] for j in group))
        for j in group:
            assert sets[j] == {i for i in union if places[i] > places[j]}
    assert pattern.nnz == len(x) + sum(map(len, sets))


def test_custom_lists_and_padded_arrays_agree():
    lists = jc.custom_pattern([2, 0, 3, 1], [[1, 1, 0], [], [3, 0], [1]])
    array = jc.custom_pattern([2, 0, 3, 1], np.array([[1, -1], [-1, -1], [0, 3], [-1, 1]]))
    for pattern in lists, array:
        assert oracles.conditioning_sets(pattern) == [{1}, set(), {0, 3}, {1}]


def test_a_pattern_is_an_integer_pytree():
    pattern = jc.ball_pattern(oracles.points(100), 2, aggregate=1.5)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(pattern)} == {"int32"}
    assert jax.jit(lambda pattern: pattern.nnz)(pattern) == pattern.nnz


def test_a_huge_pattern_is_refused_with_its_size():
    x = oracles.points(200_000)
    coarse_first = jc.Ordering(np.arange(len(x)), np.ones(len(x)))
    with pytest.raises(ValueError, match=r"about 2\.\de\+10 nonzeros and need \d+ GB"):
        jc.ball_pattern(x, 1e6, order=coarse_first)
