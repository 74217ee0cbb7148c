import jax
import pytest

import jaxchol as jc
from jaxchol._src.backend import cores


def test_a_limit_on_the_cores_is_followed(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert cores.usable_cores() == 1


@pytest.mark.filterwarnings("error")
def test_setup_again_where_jax_has_no_cpu_platform(monkeypatch):
    def count(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return 1

    jax.devices()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_device_count", count)
    jc.setup()
    assert jax.config.jax_enable_x64
