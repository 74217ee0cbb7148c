"""Transformed calls against direct ones, on 20,000 rows and with XLA's optimiser on."""

from pathlib import Path

import numpy as np
import pytest
import workloads
from numpy.testing import assert_allclose
from processes import AS_USERS_HAVE_IT, run

SCRIPT = """
import sys
import jax, numpy as np
import jaxchol as jc
import workloads

workload, devices = workloads.ALL[sys.argv[1]], int(sys.argv[2])
jc.setup(devices)
data, scales = workloads.data(20_000), np.array([[0.7, 1.0], [1.0, 0.7]])
mapped = jax.vmap(jax.value_and_grad(workload), (0, *[None] * len(data)))
scanned = lambda *data: jax.lax.scan(lambda _, row: (None, mapped(row, *data)), None, scales)[1]
np.save(f"{sys.argv[3]}/{devices}.npy", jax.jit(scanned)(*data))
if devices == 1:
    direct = [(workload(s, *data), workloads.slope(workload, s, *data)) for s in scales[0]]
    np.save(f"{sys.argv[3]}/direct.npy", np.transpose(direct))
else:
    np.save(f"{sys.argv[3]}/jitted.npy", jax.jit(workload)(0.7, *data))
"""


@pytest.mark.thorough
@pytest.mark.parametrize("name", workloads.ALL)
def test_jit_scan_vmap_and_grad_on_one_and_two_devices(name, tmp_path):
    environment = AS_USERS_HAVE_IT | {"PYTHONPATH": str(Path(workloads.__file__).parent)}
    run(SCRIPT, [name, "1", tmp_path], [name, "2", tmp_path], environment=environment)
    values, slopes = np.load(tmp_path / "direct.npy")
    assert_allclose(np.load(tmp_path / "jitted.npy"), values[0], rtol=1e-9)
    for devices in 1, 2:
        found = np.load(tmp_path / f"{devices}.npy")
        assert_allclose(found[0], [values, values[::-1]], rtol=1e-9)
        assert_allclose(found[1], [slopes, slopes[::-1]], rtol=1e-5)
