"""Settings shared by the tests, the docstring examples, and the processes that they start."""

import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jaxchol as jc

# Compiled programs are kept for the other worker, for subprocesses and for the next run. They are
# known by the library's source and JAX's settings, but not by a constant that a test has patched.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parent / ".programs_cache")
jc.setup(devices=2)

# Compiling is half of the suite's time even without the optimiser, and tracing is the rest.
# tests/processes.py has an environment without these.
for name, value in {
    "jax_numpy_rank_promotion": "raise",
    "jax_disable_most_optimizations": True,
    "jax_traceback_in_locations_limit": 0,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it does not know
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_sessionfinish():
    gc.freeze()  # or pytest and Python walk all the traced programs several times on the way out


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jc=jc)
