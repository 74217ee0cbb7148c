"""Transformed calls against direct ones, on 20,000 rows and with XLA's optimiser on."""

from pathlib import Path

import pytest
import workloads
from processes import AS_USERS_HAVE_IT, run

SCRIPT = """
import sys
import jax, numpy as np
import jaxchol as jc
import workloads

workload, devices = workloads.ALL[sys.argv[1]], int(sys.argv[2])
jc.setup(devices)
data, scales = workloads.data(20_000), np.array([[0.7, 1.0], [1.0, 1.3]])
values = np.vectorize(lambda scale: workload(scale, *data))(scales)
slopes = np.vectorize(lambda scale: workloads.slope(workload, scale, *data))(scales[0])


def everything(function):
    mapped = jax.vmap(function, (0, *[None] * len(data)))
    scanned = lambda *data: jax.lax.scan(lambda _, row: (None, mapped(row, *data)), None, scales)[1]
    return jax.jit(scanned)(*data)


found = everything(jax.value_and_grad(workload))
np.testing.assert_allclose(found[0], values, rtol=1e-9)
np.testing.assert_allclose(found[1][0], slopes, rtol=1e-5)
if devices > 1:
    np.testing.assert_allclose(jax.jit(workload)(0.7, *data), values[0, 0], rtol=1e-9)
"""


@pytest.mark.parametrize("name", workloads.ALL)
def test_jit_scan_vmap_and_grad_on_one_and_two_devices(name):
    environment = AS_USERS_HAVE_IT | {"PYTHONPATH": str(Path(workloads.__file__).parent)}
    run(SCRIPT, [name, "1"], [name, "2"], environment=environment)
