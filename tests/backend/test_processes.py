"""Behaviour that depends on JAX's global state, each case in a fresh interpreter."""

import socket

import pytest
from processes import AS_USERS_HAVE_IT, run

WITHOUT_SETUP = """
import sys, warnings
import jax, numpy as np, pytest

before = dict(jax.config.values)
import jaxchol as jc

kernel = jc.Matern(lengthscale=0.3)
assert before.items() <= jax.config.values.items()

rng = np.random.default_rng(0)
x = rng.random((100, 2))
y = np.sin(5 * x[:, 0]) + 0.1 * rng.normal(size=100)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    model = jc.fit(kernel, x + 5_757_030, y, k=4)
    mean = model.predict(x + 5_757_030, k=4).mean
    assert not caught, caught[0]
    value = jc.log_likelihood(kernel, x, y, jc.select_pattern(kernel, x, 4, 0.01), 0.01)
assert ["truncate float64" in str(w.message) for w in caught] == [True], caught
assert value.dtype == np.float32 and np.isfinite(value)
assert model.converged and mean.dtype == np.float64 and np.std(mean - y) < 0.15
assert not jax.config.jax_enable_x64
with pytest.raises(ValueError, match="setup"):
    jax.jit(model.predictor())(x)

with warnings.catch_warnings(record=True) as caught:
    jc.setup(devices=3)
assert "already started" in str(caught[0].message) and jax.config.jax_enable_x64
"""

ON_A_MESH = """
import sys
import jax, numpy as np
import jaxchol as jc

if sys.argv[1:]:
    jc.setup(devices=1)
    options = {"coordinator_bind_address": sys.argv[1], "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), **options)
    mesh = jax.make_mesh((2,), ("hosts",))
else:
    jc.setup(devices=4)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
kernel, x = jc.Matern(lengthscale=0.3), np.random.default_rng(0).random((700, 2))
y = np.sin(5 * x[:, 0])


def stages(mesh):
    pattern = jc.select_pattern(kernel, x, 4, 0.01, mesh=mesh)
    slopes = jax.value_and_grad(jc.log_likelihood, (0, 2))(kernel, x, y, pattern, 0.01, mesh=mesh)
    entries = jc.factor(kernel, x, pattern, 0.01, mesh=mesh).to_scipy().toarray()
    prediction = jc.predict(kernel, x, y, x[:100] / 2, 4, 0.01, mesh=mesh)
    if mesh.is_multi_process:  # each host holds only its share
        assert sum(part.data.shape[0] for part in pattern._blocks[0].rows.addressable_shards) < 400
    return jax.tree.leaves((slopes, entries, prediction, pattern.nnz, pattern.to_scipy().toarray()))


spread, alone = stages(mesh), stages(jax.sharding.Mesh(np.array(jax.local_devices()[:1]), "one"))
assert spread[0].sharding.device_set == set(jax.devices())
for found, expected in zip(spread, alone, strict=True):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)

if sys.argv[1:]:  # the hosts must take the same steps, or they would wait for each other for ever
    y = y + 0.1 * np.random.default_rng(1).normal(size=700)
    model = jc.fit(kernel, x, y, k=4, mesh=mesh)
    assert model.converged and abs(model.noise / 0.01 - 1) < 0.2
"""


def test_without_setup():
    run(WITHOUT_SETUP, environment=AS_USERS_HAVE_IT)


@pytest.mark.thorough
def test_four_devices_agree_with_one():
    run(ON_A_MESH)


@pytest.mark.thorough
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run(ON_A_MESH, [address, "0"], [address, "1"])


BUILDING_KERNELS = """
import sys
import jax, numpy as np
import jaxchol as jc

inner = jc.Anisotropic(jc.Matern(0.7, free_nu=True), 2.0, 30.0) + jc.SquaredExponential([1, 2])
jc.Warped(inner, abs) * jc.Sphere(jc.SpaceTime(jc.Matern(), 2.0)) + jc.CustomKernel(max, scale=1)
jc.MatrixKernel(np.eye(2))
jc.setup(3)
assert jax.device_count() == 3

assert not {"matplotlib", "sklearn", "numpyro", "pandas", "xarray"} & set(sys.modules)
import jaxchol.plot
assert "matplotlib.pyplot" not in sys.modules
"""

LOCAL_FLOAT64 = """
import jax, numpy as np, pytest
import jaxchol as jc

jax.config.update("jax_num_cpu_devices", 2)
x = 10 * np.random.default_rng(0).random((600, 2)) + 5_757_030
mean = lambda x: jc.predict(jc.Matern(), x, jax.numpy.sin(x[:, 0]), x + 0.01, 4, 1e-4).mean
with jax.enable_x64(True):
    np.testing.assert_allclose(jax.jit(mean)(x), mean(x), atol=1e-6)
with pytest.warns(UserWarning, match="Unix times"):
    jc.Matern()(1_700_000_000 + np.arange(3))
"""

LAPACK_EVERYWHERE = """
import os, sys
import jax, jax.numpy as jnp, numpy as np, pytest
import jaxchol as jc
from jaxchol._src.backend.devices import lapack_can_hang

if sys.argv[1] == "setup":
    jc.setup()
else:
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
x = np.random.default_rng(0).random((1500, 8), np.float32)
pattern, matrices = jc.knn_pattern(x, 4), np.eye(64) + np.zeros((512, 1, 1))


def paciorek(a, b):
    mean = jnp.diag(1 + (a + b) / 2)
    root, scale = jnp.linalg.cholesky(mean), jnp.prod((1 + a) * (1 + b)) ** 0.25
    white = jax.scipy.linalg.solve_triangular(root, a - b, lower=True)
    return scale / jnp.prod(jnp.diag(root)) * jnp.exp(-white @ white)


def step(x, mesh=None):
    value = jc.log_likelihood(jc.CustomKernel(paciorek), x, x[:, 0], pattern, 0.1, mesh=mesh)
    return jnp.linalg.cholesky(matrices * abs(value)).sum()


for call in [step, jax.jit(step)] * 4:  # the hang is a race
    assert np.isfinite(jnp.linalg.cholesky(matrices * call(x)).sum())
if lapack_can_hang():
    with pytest.raises(ValueError, match="setup"):
        step(x, jax.make_mesh((jax.device_count(),), ("columns",)))
"""


def test_building_kernels_neither_starts_jax_nor_loads_other_libraries():
    run(BUILDING_KERNELS)


def test_precision_without_setup():
    run(LOCAL_FLOAT64)


@pytest.mark.thorough
def test_batched_lapack_does_not_hang():
    run(LAPACK_EVERYWHERE, ["setup"], ["own devices"], environment=AS_USERS_HAVE_IT)
