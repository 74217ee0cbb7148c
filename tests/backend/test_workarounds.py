"""Each workaround for JAX, by the fault that needs it. A failure here says that it can change."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from processes import AS_USERS_HAVE_IT

from jaxchol._src.backend import devices, fusing

UNREAD_ARGUMENT = """
import jax
from jax.experimental.xla_metadata import set_xla_metadata

loop = jax.jit(lambda a, n: jax.lax.fori_loop(0, n, lambda _, b: b * 2, a))
hint = {"xla_cpu_small_call": "true", "inlineable": "false"}
jax.jit(lambda a: set_xla_metadata(loop(a, 3), **hint))(1.0)
"""

LAPACK_ON_EVERY_THREAD = """
import time
import jax, numpy as np

jax.config.update("jax_num_cpu_devices", 2)
everywhere = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "all"), jax.P())
matrices, end = jax.device_put(np.eye(64) + np.zeros((512, 1, 1)), everywhere), time.time() + 5
while time.time() < end:
    jax.numpy.linalg.cholesky(matrices).block_until_ready()
"""


def survives(script, **settings):
    command, environment = [sys.executable, "-c", script], AS_USERS_HAVE_IT | settings
    try:
        return not subprocess.run(command, env=environment, timeout=30).returncode
    except subprocess.TimeoutExpired:
        return False


def compiled_text(function, argument):
    return jax.jit(function).lower(argument).compile().as_text()


def test_xla_keeps_the_hinted_loop_as_one_kernel():
    def loop(a):
        return lax.fori_loop(0, 9, lambda _, b: jnp.sin(b), a)

    # From 0.12 XLA finds so simple a loop by itself.
    is_found = "xla_cpu_small_call" in compiled_text(loop, jnp.ones(99_999))
    assert is_found == (jax.__version_info__ >= (0, 12))
    assert "xla_cpu_small_call" in compiled_text(lambda a: fusing.fused(loop, a), jnp.ones(99_999))


@pytest.mark.parametrize("size", [4095, 4096])
def test_only_large_reductions_go_to_a_library(size):
    is_library = "ynn" in compiled_text(jnp.sum, jnp.ones(size))
    assert not (is_library and fusing.can_fuse(jnp.sum, jnp.ones(size)))
    assert fusing.can_fuse(jnp.sum, jnp.ones(size)) == (size == 4095)


@pytest.mark.slow
def test_an_unread_argument_aborts_old_versions_only():
    assert survives(UNREAD_ARGUMENT) == (jax.__version_info__ >= (0, 12))


@pytest.mark.slow
def test_lapack_needs_spare_threads_on_old_versions_only():
    assert survives(LAPACK_ON_EVERY_THREAD, PJRT_NPROC="4")
    assert survives(LAPACK_ON_EVERY_THREAD, PJRT_NPROC="2") != devices._LAPACK_WAITS
