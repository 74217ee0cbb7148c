"""The caller's devices, meshes and debugging modes."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from numpy.testing import assert_allclose

import jaxchol as jc

each_workload = pytest.mark.parametrize("workload", workloads.ALL.values(), ids=workloads.ALL)
EXPLICIT = jax.make_mesh((2,), ("rows",))


@functools.cache
def data():
    with jax.core.eval_context():  # the first call may be under a trace, which must not be kept
        return workloads.data(512)  # enough to be spread over the devices, and quick to compile


def sharded(mesh):
    *arrays, pattern = data()
    return *jax.device_put(arrays, jax.NamedSharding(mesh, jax.P("rows"))), pattern


@each_workload
@pytest.mark.thorough
def test_input_on_an_explicit_mesh(workload):
    assert_allclose(jax.jit(workload)(0.7, *sharded(EXPLICIT)), workload(0.7, *data()))


@each_workload
def test_gradients_inside_shard_map(workload):
    mesh, chains = jax.sharding.Mesh(np.array(jax.devices()), ("chains",)), jax.P("chains")

    @functools.partial(jax.shard_map, mesh=mesh, in_specs=(chains, jax.P()), out_specs=chains)
    def slopes(scales, data):
        return jax.grad(workload)(scales[0], *data)[None]

    expected = [workloads.slope(workload, scale, *data()) for scale in (0.7, 1.3)]
    assert_allclose(jax.jit(slopes)(np.array([0.7, 1.3]), data()), expected, rtol=1e-5)


@each_workload
def test_gradients_of_a_jitted_batch_keep_their_axes(workload):
    batch = jax.jit(jax.vmap(lambda scale: workload(scale, *data())))
    assert jax.eval_shape(jax.grad(lambda scales: batch(scales).sum()), np.ones(3)).shape == (3,)


@functools.cache
def result_of_a_step():
    # The mesh is the default one. Without it, another test's placed array would keep it unused.
    (x, y, _, pattern), mesh = data(), jax.sharding.Mesh(jax.devices(), "columns")
    value = functools.partial(jc.log_likelihood, jc.Matern(), x, y, pattern, mesh=mesh)
    result = jax.jit(lambda noise: noise + 0 * value(noise))(0.7)
    assert not jax.typeof(result).sharding.mesh.empty
    return result


@each_workload
@pytest.mark.thorough
def test_a_step_takes_its_own_result(workload):
    slope = jax.jit(jax.grad(workload)).trace(result_of_a_step(), *data())
    assert slope.out_info.shape == ()


@pytest.mark.parametrize("is_closed_over", [False, True])
def test_the_second_step_of_a_custom_kernel(is_closed_over):
    x, y, _, pattern = data()

    def function(a, b, w):
        return jax.nn.softplus(w) * jnp.exp(-jnp.sum((a - b) ** 2))

    @jax.jit
    def value(w):
        kernel = jc.CustomKernel(function, w=w)
        kernel = jc.CustomKernel(lambda a, b: function(a, b, w)) if is_closed_over else kernel
        return jc.log_likelihood(kernel, x, y, pattern, 0.1)

    plain = jc.SquaredExponential(0.5**0.5, np.logaddexp(0, 0.7))
    assert_allclose(value(result_of_a_step()), jc.log_likelihood(plain, x, y, pattern, 0.1))


def test_gradients_of_a_jitted_batch_as_long_as_a_column():
    (x, y, *_), lengths = data(), np.linspace(0.1, 0.5, 5)
    pattern = jc.knn_pattern(x[:5], 4)

    def squares(length):
        root = jc.factor(jc.Matern(lengthscale=length), x[:5], pattern, 0.1)
        return y[:5] @ root.solve(y[:5])

    def dense(length):
        return y[:5] @ np.linalg.solve(
            jc.Matern(lengthscale=length)(x[:5]) + 0.1 * np.eye(5), y[:5]
        )

    slopes = jax.grad(lambda lengths: jax.jit(jax.vmap(squares))(lengths).sum())(lengths)
    assert_allclose(slopes, [workloads.slope(dense, length) for length in lengths], rtol=1e-6)


@each_workload
@pytest.mark.thorough
def test_debugging_modes(workload):
    expected = workload(0.7, *data())
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        assert_allclose(workload(0.7, *data()), expected)
        # Tracing finds a promotion. Only running finds a NaN, and that compiles for long.
        jax.eval_shape(jax.grad(workload), 0.7, *data())
        if workload in (workloads.likelihood, workloads.prediction):
            assert np.isfinite(jax.grad(workload)(0.7, *data()))


@pytest.mark.thorough
def test_a_mesh_within_set_mesh():
    x, y, targets, pattern = data()

    def stages(x, y, mesh):
        value = jc.log_likelihood(jc.Matern(), x, y, pattern, 0.1, mesh=mesh)
        return value + jc.predict(jc.Matern(), x, y, targets, 4, 0.1, mesh=mesh).mean.sum()

    expected, given = stages(x, y, None), sharded(EXPLICIT)[:2]
    with jax.set_mesh(EXPLICIT):
        assert_allclose(stages(*given, EXPLICIT), expected)
        value, slope = jax.jit(jax.value_and_grad(stages, 1), static_argnums=2)(*given, EXPLICIT)
    assert_allclose(value, expected)
    assert_allclose(slope, jax.grad(stages, 1)(x, y, None), atol=1e-9)


def test_results_are_where_the_caller_works():
    x, y, _, pattern = data()
    first, second = jax.devices()
    gc.collect()  # other tests' placed arrays would count as the caller's

    def value(x, pattern=pattern):
        return jc.log_likelihood(jc.Matern(), x, y, pattern, 0.1)

    direct = value(x)
    assert direct.devices() == {first} and not direct.committed
    assert jax.jit(lambda x: value(x))(x).devices() == {first, second}
    with jax.default_device(second):
        assert value(x).devices() == jax.jit(lambda x: value(x))(x).devices() == {second}
    placed = jax.device_put((x, pattern), second)
    for call in value, jax.jit(value):
        assert_allclose(call(*placed), direct)


def test_what_cannot_be_traced_names_the_alternative():
    x, y, *_ = data()
    with pytest.raises(ValueError, match=r"model.predictor.*log_likelihood"):
        jax.grad(lambda y: jc.fit(jc.Matern(), x, y).noise)(jnp.asarray(y))
    with pytest.raises(ValueError, match="vmap select"):
        jax.jit(lambda x: jc.classify(jc.Matern(), x, y > 0, x, noise=0.1))(x)


def test_known_values_need_no_trace():
    x, y, *_ = data()

    def untraceable():
        model = jc.fit(jc.Matern(), x[2:60], y[2:60], k=4)
        pattern = jc.thin(model.kernel, model.x, jc.ball_pattern(model.x, 3), nnz=150)
        return model.predict(x[:1], k=4).mean.item() + pattern.nnz

    assert jax.jit(untraceable)() == untraceable()


def test_a_minibatch_of_large_data_does_not_copy_them_to_every_device():
    rng = np.random.default_rng(0)
    x, y = np.linspace(0, 1, 12_000), rng.normal(size=12_000)
    arguments = 0.1, x, y, jc.knn_pattern(x, 2), rng.integers(12_000, size=640)

    def loss(noise, x, y, pattern, columns, mesh):
        return jc.log_likelihood(jc.Matern(), x, y, pattern, noise, columns=columns, mesh=mesh)

    def run(mesh):
        step = jax.jit(jax.value_and_grad(functools.partial(loss, mesh=mesh)))
        return step(*arguments)

    alone, spread = run(None), run(jax.sharding.Mesh(jax.devices(), "columns"))
    assert [len(value.devices()) for value, _ in (alone, spread)] == [1, 2]
    assert_allclose(alone, spread, rtol=1e-10)
