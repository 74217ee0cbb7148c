import functools
import heapq
from unittest import mock

import jax
import numpy as np
import oracles
import pytest

import jaxchol as jc
from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.padding import in_batches
from jaxchol._src.patterns import allocation

KERNEL, NOISE = jc.Matern(lengthscale=0.3), 1e-3
X = oracles.points(60)
MATRIX = oracles.covariance(X, NOISE)


@pytest.fixture(scope="module")
def wide():
    return jc.knn_pattern(X, 12)


def column_objective(row):
    return functools.partial(oracles.entropy, MATRIX, [row])


def kl(pattern, matrix=MATRIX):
    sets = oracles.conditioning_sets(pattern)
    total = sum(oracles.entropy(matrix, [row], others) for row, others in enumerate(sets))
    return total - np.linalg.slogdet(matrix)[1] / 2


def by_priority_queue(sequences, budget):
    """Each sequence lists (pick, gain, nonzeros). Take the best next pick while it fits."""
    taken = [[] for _ in sequences]
    queue = [(-s[0][1] / s[0][2], i) for i, s in enumerate(sequences) if s]
    heapq.heapify(queue)
    while queue:
        i = heapq.heappop(queue)[1]
        pick, _, nonzeros = sequences[i][len(taken[i])]
        if (budget := budget - nonzeros) < 0:
            break
        taken[i].append(pick)
        for _, gain, nonzeros in sequences[i][len(taken[i]) :][:1]:
            heapq.heappush(queue, (-gain / nonzeros, i))
    return taken


@pytest.mark.parametrize("prune", [False, True])
def test_fixed_k_equals_brute_force(wide, prune):
    found = oracles.conditioning_sets(jc.thin(KERNEL, X, wide, 4, noise=NOISE, prune=prune))
    for row, candidates in enumerate(oracles.conditioning_sets(wide)):
        picks, _ = oracles.greedy(column_objective(row), candidates, 9 if prune else 4)
        assert found[row] == set(oracles.pruned(column_objective(row), picks, 4))


def test_correlation_of_an_isotropic_kernel_is_nearest_neighbours(wide):
    found = jc.thin(KERNEL, X, wide, 4, noise=NOISE, rule="correlation")
    assert oracles.conditioning_sets(found) == oracles.conditioning_sets(jc.knn_pattern(X, 4))


def test_like_hands_on_what_short_columns_cannot_use():
    like, wide = jc.ball_pattern(X, 2), jc.ball_pattern(X, 3)
    found = jc.thin(KERNEL, X, wide, like=like, noise=NOISE)
    assert found.nnz == like.nnz
    sets, pools = oracles.conditioning_sets(found), oracles.conditioning_sets(wide)
    most = max(map(len, sets))
    assert any(len(pool) < most - 1 for pool in pools)
    for row, (picks, pool) in enumerate(zip(sets, pools, strict=True)):
        assert len(picks) >= min(len(pool), most - 1)
        assert picks == set(oracles.greedy(column_objective(row), pool, len(picks))[0])


def test_global_allocation_equals_a_priority_queue(wide):
    sequences = [
        [(*step, 1) for step in zip(*oracles.greedy(column_objective(row), pool, 12), strict=True)]
        for row, pool in enumerate(oracles.conditioning_sets(wide))
    ]
    for budget in 0, 55, 10_000:
        found = jc.thin(KERNEL, X, wide, nnz=len(X) + budget, noise=NOISE, allocate="global")
        expected = by_priority_queue(sequences, budget)
        assert oracles.conditioning_sets(found) == list(map(set, expected))


@pytest.mark.parametrize("prune", [False, True])
def test_supernodes_equal_brute_force_and_a_priority_queue(wide, prune):
    like = jc.ball_pattern(X, 2, aggregate=1.5)
    places, pools = np.argsort(like.order), oracles.conditioning_sets(wide)
    groups = [np.flatnonzero(np.asarray(like.groups) == g) for g in range(like.groups.max() + 1)]

    def sets(group, picks):
        return {t: {r for r in [*group, *picks] if places[r] > places[t]} for t in group}

    def sequence(group):
        def objective(picks):
            return sum(column_objective(t)(given) for t, given in sets(group, picks).items())

        def cost(row):
            return sum(places[row] > places[group])

        pool = set().union(*(pools[t] for t in group)) - set(group)
        picks, gains = oracles.greedy(objective, pool, length if prune else 14, cost)
        steps, highest = [], 0
        while prune and picks:
            rises = {p: objective(set(picks) - {p}) - objective(picks) for p in picks}
            worst = min(picks, key=lambda p: rises[p] / cost(p))
            highest = max(highest, rises[worst] / cost(worst))
            picks = [p for p in picks if p != worst]
            steps.insert(0, (worst, highest * cost(worst), cost(worst)))
        return steps or list(zip(picks, gains, map(cost, picks), strict=True))

    thin = functools.partial(jc.thin, KERNEL, X, wide, like=like, noise=NOISE)
    spy = mock.patch.object(allocation, "rank", wraps=allocation.rank)
    with spy as rank:
        found = oracles.conditioning_sets(thin(allocate="global", prune=prune))
    (length,) = {call.args[2].length for call in rank.call_args_list} if prune else [None]
    sequences = list(map(sequence, groups))
    budget = like.nnz - sum(len(group) * (len(group) + 1) // 2 for group in groups)
    for group, picks in zip(groups, by_priority_queue(sequences, budget), strict=True):
        assert {t: found[t] for t in group} == sets(group, picks)

    even = thin(prune=prune)
    assert like.nnz - max(map(len, groups)) < even.nnz <= like.nnz
    if prune:
        assert kl(even) < kl(like)
        return
    found = oracles.conditioning_sets(even)
    for group, steps in zip(groups, sequences, strict=True):
        count = len(set().union(*(found[t] for t in group)) - set(group))
        assert {t: found[t] for t in group} == sets(group, [step[0] for step in steps[:count]])


def test_supernodes_share_evenly_where_candidates_are_scarce():
    # Few rows have many candidates, so they must rank far beyond the first estimate of a share.
    like = jc.ball_pattern(X, 2, aggregate=1.5)
    places, groups = np.argsort(like.order), np.asarray(like.groups)
    lists = [np.flatnonzero(places > place) for place in places]
    late = [
        later[np.argsort(places[later])[: 60 if row % 9 == 0 else 9]]
        for row, later in enumerate(lists)
    ]
    wide = jc.custom_pattern(like.order, late)
    everything = jc.thin(KERNEL, X, wide, like=like, nnz=10**6, noise=NOISE)
    budget = everything.nnz - 60
    found = jc.thin(KERNEL, X, wide, like=like, nnz=budget, noise=NOISE)
    sizes = np.bincount(groups)

    def added_per_column(pattern):
        counts = np.bincount(groups, list(map(len, oracles.conditioning_sets(pattern))))
        return (counts - sizes * (sizes - 1) / 2) / sizes

    added, possible = added_per_column(found), added_per_column(everything)
    assert budget - sizes.max() < found.nnz <= budget
    assert added[added < possible].min() >= added.max() - 1


def test_each_refinement_lowers_the_divergence_at_equal_nonzeros(wide):
    thin = functools.partial(jc.thin, KERNEL, X, wide, noise=NOISE)
    nearest = jc.knn_pattern(X, 4)
    patterns = nearest, thin(4), thin(4, prune=True), thin(4, prune=True, allocate="global")
    assert {pattern.nnz for pattern in patterns} == {nearest.nnz}
    assert (np.diff([kl(pattern) for pattern in patterns]) < 0).all()
    like = thin(like=nearest, prune=True)
    assert like.nnz == nearest.nnz and kl(like) < kl(patterns[1])


def test_candidates_follow_an_anisotropic_kernel():
    scales = np.array([3.0, 0.03])
    found = jc.select_pattern(jc.Matern(lengthscale=scales), X, 4, NOISE)
    stretched = jc.select_pattern(jc.Matern(), X / scales, 4, NOISE)
    assert oracles.conditioning_sets(found) == oracles.conditioning_sets(stretched)


def test_select_pattern_under_jit_and_vmap(wide):
    def select(x):
        return jc.select_pattern(KERNEL, x, 4, NOISE)

    both = jax.jit(jax.vmap(select))(np.stack([X[::-1], X]))
    found = jax.tree.map(lambda a: a[1], both)
    expected = jc.thin(KERNEL, X, wide, 4, noise=NOISE, prune=True)
    assert oracles.conditioning_sets(found) == oracles.conditioning_sets(expected)


def test_a_very_smooth_kernel_stops_early_and_still_factors():
    kernel, x = jc.SquaredExponential(lengthscale=0.5), np.linspace(0, 1, 200)
    pattern = jc.select_pattern(kernel, x, 10)
    assert pattern.nnz < jc.knn_pattern(x, 10).nnz / 2
    assert np.isfinite(jc.factor(kernel, x, pattern).logdet())


def test_work_in_batches_changes_nothing():
    @compiled()
    def gathered(table, rows):
        return table[rows], 2 * rows

    rows = np.arange(60)[::-1]
    for table in X, np.resize(X, (2**20 + 1, 2)):  # a large one is lent to the devices
        found = in_batches(gathered, table, rows, size=9)
        np.testing.assert_equal(found, (X[::-1], 2 * rows))


def test_known_arguments_inside_a_callers_jit(wide):
    found = jax.jit(lambda: jc.select_pattern(KERNEL, X, 4, NOISE))()
    expected = jc.thin(KERNEL, X, wide, 4, noise=NOISE, prune=True)
    assert oracles.conditioning_sets(found) == oracles.conditioning_sets(expected)
