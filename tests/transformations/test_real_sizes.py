"""Transformed calls against direct ones, on 20,000 rows and with XLA's optimiser on."""

from pathlib import Path

import numpy as np
import pytest
import workloads
from numpy.testing import assert_allclose
from processes import AS_USERS_HAVE_IT, run

SCRIPT = """
import gc, sys
import jax, numpy as np
import jaxchol as jc
import workloads

devices, results = int(sys.argv[1]), {}
jc.setup(devices)
gc.set_threshold(100_000, 20, 100)
data, scales = workloads.data(20_000), np.array([[0.7, 1.0], [1.0, 0.7]])
for name, workload in workloads.ALL.items():
    print(name, file=sys.stderr)  # a failure then says where
    mapped = jax.vmap(jax.value_and_grad(workload), (0, *[None] * len(data)))
    scanned = lambda *data: jax.lax.scan(lambda _, row: (None, mapped(row, *data)), None, scales)[1]
    results[name] = jax.jit(scanned)(*data)
    if devices == 1:
        direct = [(workload(s, *data), workloads.slope(workload, s, *data)) for s in scales[0]]
        results[f"direct {name}"] = np.transpose(direct)
    else:
        results[f"jitted {name}"] = jax.jit(workload)(0.7, *data)
np.savez(f"{sys.argv[2]}/{devices}.npz", **results)
gc.freeze()
"""


@pytest.mark.thorough
@pytest.mark.timeout(1300)
def test_jit_scan_vmap_and_grad_on_one_and_two_devices(tmp_path):
    environment = AS_USERS_HAVE_IT | {"PYTHONPATH": str(Path(workloads.__file__).parent)}
    run(SCRIPT, ["1", tmp_path], ["2", tmp_path], environment=environment, seconds=1200)
    one, two = (dict(np.load(tmp_path / f"{devices}.npz")) for devices in (1, 2))
    for name in workloads.ALL:
        values, slopes = one[f"direct {name}"]
        assert_allclose(two[f"jitted {name}"], values[0], rtol=1e-9, err_msg=name)
        for found in one[name], two[name]:
            assert_allclose(found[0], [values, values[::-1]], rtol=1e-9, err_msg=name)
            assert_allclose(found[1], [slopes, slopes[::-1]], rtol=1e-5, err_msg=name)
