"""Kernels survive JSON and an .npz file exactly."""

import io
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxchol as jc
from jaxchol._src.kernels.anisotropic import Anisotropic
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.sphere import Sphere
from jaxchol._src.kernels.warped import Warped
from jaxchol._src.models.storage.kernel_io import _BUILT_IN, describe, rebuild


def round_trip(kernel, template=None):
    description, arrays = describe(kernel)
    file = io.BytesIO()
    np.savez(file, **arrays)
    file.seek(0)
    return rebuild(json.loads(json.dumps(description)), np.load(file), template)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def linear(a, b, rate):
    return rate * a @ b


def scale(a, parameters):
    return a * parameters["layers"][0] + parameters["layers"][1]


class Scaled(jc.Kernel):
    kernel: jc.Kernel
    gain: float

    def evaluate(self, a, b):
        return self.gain * self.kernel.evaluate(a, b)


class MyMatern(jc.Matern):
    pass


BUILT_IN = [
    jc.Matern(1 / 3, [0.1, np.pi], 1 / 7),
    jc.Matern(1.5, free_nu=True),
    jc.Matern(jnp.array(0.7), jnp.array([0.1, 0.3], jnp.float32)),
    jc.SquaredExponential(0.3) * (jc.Matern(0.5) + jc.Matern(2.5, 9.1)),
    Sphere(SpaceTime(Anisotropic(jc.Matern(), stretch=np.arange(5) / 7), 0.1), radius=np.e),
]


@pytest.mark.parametrize("kernel", BUILT_IN)
def test_built_in_kernels_need_no_template(kernel):
    assert_same(round_trip(kernel), kernel)
    assert_same(round_trip(kernel, jax.tree.map(lambda p: 2 * p, kernel)), kernel)


def test_every_public_kernel_is_built_in_or_holds_code():
    public = {name: getattr(jc, name) for name in jc.__all__}
    kernels = {n for n, c in public.items() if isinstance(c, type) and issubclass(c, jc.Kernel)}
    assert kernels - set(_BUILT_IN) <= {"Kernel", "CustomKernel", "Warped", "MatrixKernel"}


@pytest.mark.parametrize(
    "kernel",
    [
        jc.CustomKernel(linear, rate=0.3),
        jc.Matern(0.5, 0.2) + Sphere(jc.CustomKernel(linear, rate=0.3)),
        Warped(jc.Matern(0.7, 0.2), scale, {"layers": [np.array([0.1, 0.2]), 0.3]}),
        Warped(jc.Matern(), jnp.log),
        Scaled(Scaled(jc.Matern(), 0.1), 0.3),
        MyMatern(0.5, 0.3),
    ],
)
def test_user_code_comes_from_a_template(kernel):
    assert_same(round_trip(kernel, jax.tree.map(lambda p: 2 * p, kernel)), kernel)
    with pytest.raises(ValueError, match="code is not in the file"):
        round_trip(kernel)


def test_built_in_settings_come_from_the_file():
    kernel = Warped(jc.Matern(0.5), jnp.log)
    assert_same(round_trip(kernel, Warped(jc.Matern(2.5, free_nu=True), jnp.log)), kernel)


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (linear, "must be a jaxchol kernel"),
        (jc.CustomKernel(linear, rate=1.0), "kernel is a Sum"),
        (jc.Matern() + jc.Matern(), "kernel.right is a CustomKernel"),
        (jc.Matern() + jc.CustomKernel(linear, speed=1.0), "parameters.rate.*parameters.speed"),
        (jc.Matern() + jc.CustomKernel(linear, rate=np.ones(2)), r"shape \(\).*shape \(2,\)"),
    ],
)
def test_a_template_of_another_structure_is_refused(template, message):
    with pytest.raises(ValueError, match=message):
        round_trip(jc.Matern() + jc.CustomKernel(linear, rate=0.3), template)


def test_a_subclass_must_agree_on_what_it_holds():
    with pytest.raises(ValueError, match=r"'nu': 0\.5.*'nu': 2\.5"):
        round_trip(MyMatern(0.5), MyMatern(2.5))


MATERN = {
    "type": "Matern",
    "settings": {"nu": 0.5, "free_nu": False},
    "parts": {"lengthscale": "kernel.lengthscale", "variance": "kernel.variance"},
}
ARRAYS = {"kernel.lengthscale": np.array(2.0), "kernel.variance": np.array(3.0)}


def test_the_format_stays_as_it_is():
    assert describe(jc.Matern(0.5, 2.0, 3.0)) == (MATERN, ARRAYS)


@pytest.mark.parametrize(
    ("description", "arrays", "message"),
    [
        (MATERN | {"type": "Wendland"}, ARRAYS, "Upgrade"),
        (MATERN | {"settings": MATERN["settings"] | {"taper": 1}}, ARRAYS, "Upgrade"),
        (MATERN | {"settings": {}}, ARRAYS, "damaged"),
        (MATERN, {}, "damaged"),
        ([], ARRAYS, "damaged"),
        (MATERN, ARRAYS | {"kernel.variance": np.array(-1.0)}, "variance must be positive"),
    ],
)
def test_a_damaged_or_newer_description_is_refused(description, arrays, message):
    with pytest.raises(ValueError, match=message):
        rebuild(description, arrays)


def test_a_parameter_that_would_need_pickle_is_refused():
    with pytest.raises(ValueError, match=r"kernel\.parameters\.rate cannot be saved"):
        describe(jc.CustomKernel(linear, rate=object()))
