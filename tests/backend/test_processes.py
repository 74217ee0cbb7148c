"""Behaviour that depends on JAX's global state, each case in a fresh interpreter."""

import os
import socket
import subprocess
import sys

AS_USERS_HAVE_IT = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
QUICK = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}

WITHOUT_SETUP = """
import sys, warnings
import jax, numpy as np

before = dict(jax.config.values)
import jaxchol as jc

kernel = jc.Matern(lengthscale=0.3)
assert "matplotlib" not in sys.modules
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
    return jax.tree.leaves((slopes, entries, prediction, pattern))


spread, alone = stages(mesh), stages(jax.sharding.Mesh(np.array(jax.local_devices()[:1]), "one"))
assert spread[0].sharding.device_set == set(jax.devices())
for found, expected in zip(spread, alone, strict=True):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)

if sys.argv[1:]:  # the hosts must take the same steps, or they would wait for each other for ever
    y = y + 0.1 * np.random.default_rng(1).normal(size=700)
    model = jc.fit(kernel, x, y, k=4, mesh=mesh)
    assert model.converged and abs(model.noise / 0.01 - 1) < 0.2
"""


def run(script, *argument_lists, environment=QUICK):
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, *arguments],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for arguments in argument_lists or [[]]
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=240)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()


def test_without_setup():
    run(WITHOUT_SETUP, environment=AS_USERS_HAVE_IT)


def test_four_devices_agree_with_one():
    run(ON_A_MESH)


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run(ON_A_MESH, [address, "0"], [address, "1"])
