"""Settings shared by the tests and the docstring examples."""

import gc
import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import jaxchol as jc

jc.setup(devices=2, cache=False)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time is compilation, which these settings cut by two thirds. XLA aborts on a flag that
# it does not know, hence the version. tests/test_processes.py runs with the default compiler.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Most of the rest is tracing, which fills the heap that the collector would walk again and again.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


def pytest_configure(config):
    """Workers compile many of the same programs, so they share a cache for the run."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name
    jc.setup(cache=Path(os.environ["XDG_CACHE_HOME"], "jaxchol"))


settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jc=jc)
