import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.backend import fusing
from jaxchol._src.backend.compiling import compiled, is_outermost
from jaxchol._src.backend.elementary import decay, vector_log

X = oracles.points(40)


@pytest.fixture
def are_fused(monkeypatch):
    """For each loop that is traced, whether it could be one kernel."""
    answers, original = [], fusing.can_fuse
    monkeypatch.setattr(fusing, "can_fuse", lambda *a: answers.append(original(*a)) or answers[-1])
    return answers


def like_matern(change):
    """The second has code of its own, so nothing was traced for it before."""
    matern = jc.Matern(lengthscale=0.3)
    return matern, jc.CustomKernel(lambda a, b: matern.evaluate(change(a - b), 0 * a))


def supernodes(kernel):
    like = jc.ball_pattern(X, 1.5, aggregate=1.5)
    pattern = jc.thin(kernel, X, jc.ball_pattern(X, 3), like=like, noise=0.01)
    return oracles.conditioning_sets(pattern)


def test_every_selection_of_a_plain_kernel_is_one_kernel(are_fused):
    # A primitive missing from the list would cost up to ten times the time, and nothing else.
    _, kernel = like_matern(lambda d: d)
    x = oracles.points(600)  # enough to be spread over the devices
    jax.eval_shape(lambda x: jc.select_pattern(kernel, x, 4, 0.01), x)
    jax.eval_shape(lambda x: jc.predict(kernel, x, x[:, 0], x / 2, 4, 0.01), x)
    supernodes(kernel)
    assert len(are_fused) >= 3 and all(are_fused)


@pytest.mark.parametrize(
    "change",
    [lambda d: jnp.sort(jnp.abs(d)), lambda d: d @ np.array([[0.6, 0.8], [-0.8, 0.6]])],
    ids=["sort", "matrix product"],
)
def test_other_kernels_pick_the_same_points_without_it(are_fused, change):
    reference, kernel = like_matern(change)
    found = supernodes(kernel)
    assert not all(are_fused)
    assert found == supernodes(reference)


def test_only_an_outermost_call_is_outermost():
    seen = []
    for transform in jax.jit, jax.vmap, jax.grad:
        transform(lambda x: seen.append(is_outermost()) or x.sum())(X)
    assert seen == [False] * 3 and is_outermost()


def test_a_kernel_may_close_over_a_traced_value():
    pattern = jc.ball_pattern(X, 3, aggregate=2)

    def logdet(lengthscale, closed):
        matern = jc.Matern(lengthscale=lengthscale)
        kernel = jc.CustomKernel(lambda a, b: matern.evaluate(a, b)) if closed else matern
        return jc.factor(kernel, X, pattern, 0.01).logdet()

    slope = oracles.slope(lambda scale: logdet(scale[0], False), np.array([0.3]), np.ones(1))
    assert_allclose(jax.grad(logdet)(0.3, True), slope, rtol=1e-6)


def test_an_error_is_raised_from_the_first_trace():
    traces = []

    @compiled()
    def refuse(x):
        traces.append(x)
        raise ValueError("refused")

    with pytest.raises(ValueError, match="refused"):
        refuse(X)
    assert len(traces) == 1


def test_vector_log_is_within_rounding():
    steps = np.geomspace(1e-16, 0.5, 200)
    x = np.concatenate([np.geomspace(1e-307, 1e307, 5000), 1 - steps, 1 + steps, [1, 0.5**0.5]])
    assert_allclose(jax.jit(vector_log)(x), np.log(x), rtol=7e-16)


def test_decay_is_within_rounding():
    s = np.concatenate([np.geomspace(1e-18, 700, 5000), np.linspace(0, 40, 5000)])
    assert_allclose(decay(s), np.exp(-s), rtol=7e-16)
    assert_allclose(jax.vmap(jax.grad(decay))(s), -np.exp(-s), rtol=7e-16)
    np.testing.assert_array_equal(decay(np.array([750, np.inf, np.nan])), [0, 0, np.nan])


def test_float32_products_ask_for_full_precision():
    x = np.float32(X)
    pattern = dataclasses.replace(jc.knn_pattern(x, 4), _shared=np.arange(8, dtype=np.int32))

    def likelihood(noise):
        return jc.log_likelihood(jc.Matern(), x, x, pattern, noise)

    def solved(noise):
        return jc.factor(jc.Matern(), x, pattern, noise).solve(x)

    def precisions(function):
        operations = fusing.operations(jax.make_jaxpr(function)(0.1))
        return {o.params["precision"] for o in operations if o.primitive.name == "dot_general"}

    highest = {(jax.lax.Precision.HIGHEST,) * 2}
    assert precisions(jax.grad(likelihood)) == highest
    with jax.default_matmul_precision("tensorfloat32"):  # a caller's choice, or no setup()
        assert precisions(solved) == precisions(likelihood) == highest
