import jax
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxchol as jc


def assert_matches(result, expected):
    assert_array_equal(result.order, expected[0])
    assert_allclose(result.lengths, expected[1], rtol=1e-12)


@given(
    n=st.integers(2, 200), p=st.sampled_from([1, 3]), seed=st.integers(0, 999), ties=st.booleans()
)
def test_equals_brute_force(n, p, seed, ties):
    x = oracles.points(n, seed=seed)
    if ties:  # a small lattice, so with repeated points too
        x = np.vstack([[-1, -1], np.floor(8 * x)])
    assert_matches(jc.maximin(x, p), oracles.maximin(x, p))


def test_deep_tree_with_clusters():
    x = oracles.points(3000, 3) ** 6
    assert_matches(jc.maximin(x, 2), oracles.maximin(x, 2))


@pytest.mark.parametrize("count", [0, 1, 40])
def test_continues_after_initial_points(count):
    x, initial = oracles.points(100), oracles.points(count, seed=1)
    assert_matches(jc.maximin(x, 3, initial=initial), oracles.maximin(x, 3, initial))


def test_under_jit_and_vmap():
    batch = np.stack([oracles.points(70, seed=seed) for seed in range(3)])
    batch[2, 5] = np.nan
    orders, lengths = jax.jit(jax.vmap(jc.maximin))(batch)
    for i in range(2):
        assert_matches(jc.Ordering(orders[i], lengths[i]), oracles.maximin(batch[i]))
    assert np.isnan(lengths[2]).all()


@pytest.mark.parametrize(("n", "dimensions"), [(5000, 2), (700, 18)])
def test_neighbours_among_clusters_and_repeats(n, dimensions):
    x = oracles.points(n, dimensions) ** 8
    x[: n // 10] = x[-1]
    pattern = jc.knn_pattern(x, 7)
    points, marks = x[np.asarray(pattern.order)], pattern.to_scipy()
    for i in range(0, n, 13):
        distances = np.linalg.norm(points - points[i], axis=1)
        found = np.sort(distances[marks[:, [i]].indices])
        np.testing.assert_allclose(found, np.sort(distances[i:])[:8], rtol=1e-12)


@pytest.mark.thorough
def test_many_dimensions_are_approximate_at_little_cost():
    x, kernel = np.random.default_rng(0).random((5000, 8)), jc.Matern(lengthscale=1.0)
    order, lengths = map(np.asarray, jc.maximin(x, exact=False))
    assert_array_equal(np.sort(order), np.arange(5000))
    for place in range(0, 4999, 250):
        least = np.linalg.norm(x[order[place + 1 :]] - x[order[place]], axis=1).min()
        assert lengths[order[place]] >= least * (1 - 1e-12)

    matrix = np.asarray(kernel(x)) + 0.01 * np.eye(5000)
    logdet = 2 * np.log(np.linalg.cholesky(matrix).diagonal()).sum()
    rough, exact = (jc.select_pattern(kernel, x, 10, 0.01, candidates=c) for c in (None, 30))
    assert (rough.order != exact.order).any()
    rough, exact = (jc.factor(kernel, x, p, 0.01).logdet() - logdet for p in (rough, exact))
    assert rough < 1.03 * exact
