import jax
import numpy as np
import pytest

from jaxchol._src.geometry.tree import build


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("case", ["signed", "offset", "outliers", "repeats"])
def test_leaves_of_a_line_are_runs_of_the_sorted_points(case, dtype):
    x = np.random.default_rng(0).normal(size=4096)
    x = {
        "signed": x,
        "offset": 1.7e9 + 1e-3 * x,
        "outliers": np.append([-1e30, 1e30], x[2:]),
        "repeats": x.round(1),
    }[case].astype(dtype)
    rows = np.asarray(jax.jit(build)(x[:, None]).rows)
    assert sorted(rows.ravel()) == list(range(len(x)))
    np.testing.assert_array_equal(np.sort(x[rows], axis=1).ravel(), np.sort(x))
