"""Anisotropy, the sphere, space-time and warps, against scikit-learn on points moved by NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.linalg import expm
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk
from sklearn.metrics.pairwise import haversine_distances

import jaxchol as jc
from jaxchol._src.kernels.anisotropic import Anisotropic
from jaxchol._src.kernels.base import checked
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.sphere import Sphere
from jaxchol._src.kernels.warped import Warped

X = np.random.default_rng(0).normal(size=(7, 3))
PLANE = X[:, :2]
GLOBE = np.array(
    [[179.9, 10, 0], [-179.9, 10, 1], [0, 90, 2], [77, 89.9, 0], [350, -45, 3], [-9, -45, 1],
     [20, -90, 2]]
)  # fmt: skip
EXPONENTIAL = jc.Matern(0.5)


def along_axes(x, ratio, angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return x @ np.array([[cos, -sin], [sin, cos]]) / [ratio**0.5, ratio**-0.5]


def chords(x, radius=6371.0088):
    return 2 * radius * np.sin(haversine_distances(np.radians(x[:, 1::-1])) / 2)


def euclidean(x):
    return cdist(x, x)


def bend(a, parameters):
    return jnp.tanh(parameters["weights"] @ a) * parameters["gain"]


BEND = {"weights": X[:2], "gain": 2.0}
TILTED = Anisotropic(jc.Matern(0.5, 2.0), 3.0, 30.0)
LAGS = euclidean(GLOBE[:, 2:])

# Exponential kernels, their points, and the scaled distances that they should see.
GEOMETRIES = {
    "anisotropic": (TILTED, PLANE, euclidean(along_axes(PLANE, 3, 30)) / 2),
    "anisotropic in 3-D": (
        Anisotropic(EXPONENTIAL, stretch=[1, 0.5, -2, -0.3, 0.1]),
        X,
        euclidean(X @ expm(-np.array([[1, 0.5, -2], [0.5, -0.3, 0.1], [-2, 0.1, -0.7]]))),
    ),
    "sphere": (Sphere(jc.Matern(0.5, 900.0)), GLOBE[:, :2], chords(GLOBE) / 900),
    "unit sphere and height": (Sphere(EXPONENTIAL, 1), GLOBE, np.hypot(chords(GLOBE, 1), LAGS)),
    "space-time": (SpaceTime(jc.Matern(0.5, [2, 3]), 4.0), X, euclidean(X / [2, 3, 4])),
    "time within the sphere": (
        Sphere(SpaceTime(jc.Matern(0.5, 900.0), 2.0)),
        GLOBE,
        np.hypot(chords(GLOBE) / 900, LAGS / 2),
    ),
    "the sphere within time": (
        SpaceTime(Sphere(jc.Matern(0.5, 900.0)), 2.0),
        GLOBE,
        np.hypot(chords(GLOBE) / 900, LAGS / 2),
    ),
    "anisotropic space-time": (
        SpaceTime(TILTED, 4.0),
        X,
        np.hypot(euclidean(along_axes(PLANE, 3, 30)) / 2, euclidean(X[:, 2:]) / 4),
    ),
    "warped": (Warped(EXPONENTIAL, bend, BEND), X, euclidean(2 * np.tanh(X @ X[:2].T))),
    "warped to a number": (Warped(EXPONENTIAL, jnp.sum), X, euclidean(X.sum(1, keepdims=True))),
}
each_geometry = pytest.mark.parametrize(
    ("kernel", "x", "distances"), GEOMETRIES.values(), ids=GEOMETRIES
)


@each_geometry
def test_values_and_coordinates(kernel, x, distances):
    np.testing.assert_allclose(-np.log(kernel(x)), distances, rtol=1e-11)
    coordinates = jax.jit(lambda x: kernel.coordinates(x))(x)
    np.testing.assert_allclose(euclidean(coordinates), distances, rtol=1e-11)
    unlifted = jax.jit(lambda a, b: kernel.evaluate(a, b))(x[0], x[1])
    np.testing.assert_allclose(-np.log(unlifted), distances[0, 1], rtol=1e-11)


def test_sums_and_products_of_geometries():
    names = "time within the sphere", "unit sphere and height"
    (first, _, near), (second, _, far) = (GEOMETRIES[name] for name in names)
    expected = np.exp(-near) + np.exp(-far - euclidean(GLOBE) / 99)
    kernel = first + second * jc.Matern(0.5, 99.0)
    np.testing.assert_allclose(kernel(GLOBE), expected, rtol=1e-11)
    single = kernel(GLOBE.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("inner", "oracle"),
    [
        (jc.Matern(0.8, free_nu=True) + jc.SquaredExponential(), sk.Matern(nu=0.8) + sk.RBF()),
        (jc.CustomKernel(lambda a, b: 1 + a @ b), sk.DotProduct()),
    ],
)
def test_anisotropy_of_any_kernel(inner, oracle):
    expected = oracle(along_axes(PLANE, 3, 30))
    np.testing.assert_allclose(Anisotropic(inner, 3, 30)(PLANE), expected, rtol=1e-12)


def test_gradients_against_finite_differences():
    isotropic = SpaceTime(Anisotropic(jc.Matern()), 2.0)
    kernel = isotropic + Sphere(SpaceTime(jc.Matern(2.5, 200.0))) * Warped(jc.Matern(), bend, BEND)
    flat, unravel = ravel_pytree((kernel, X))

    @jax.jit
    def total(flat):
        kernel, x = unravel(flat)
        return kernel(x).sum()

    differences = [(total(flat + h) - total(flat - h)) / 2e-5 for h in 1e-5 * np.eye(len(flat))]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(flat), differences, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("given", "read"), [((3, 30), (3, 30)), ((0.25, 30), (4, 120)), ((2, -10), (2, 170))]
)
def test_ratio_angle_and_axes_read_back(given, read):
    kernel = Anisotropic(EXPONENTIAL, *given)
    np.testing.assert_allclose([kernel.ratio, kernel.angle], read)
    np.testing.assert_allclose(kernel([[0.0, 0.0]], kernel.axes), np.exp(-1))
    np.testing.assert_allclose(np.linalg.norm(kernel.axes[0]), read[0] ** 0.5)


def test_ratio_and_angle_may_be_traced():
    matrix = jax.jit(lambda ratio, angle: Anisotropic(TILTED.kernel, ratio, angle)(PLANE))
    np.testing.assert_allclose(matrix(3.0, 30), TILTED(PLANE))
    assert np.isnan(matrix(-3.0, 30)).all()


def test_far_points_keep_their_digits_and_are_not_copied():
    kernel, x = SpaceTime(TILTED, 0.7), jnp.round(X * 64) / 64
    np.testing.assert_array_equal(kernel(x + 5_757_030), kernel(x))
    assert kernel._lifted(x)[1] is x


def test_every_name_for_a_place_has_the_same_coordinates():
    names = [[180, 5], [-170.25, 5], [0, 5], [0, 90], [10, -90]]
    others = [[-180, 5], [189.75, 5], [360, 5], [123, 90], [-77, -90]]
    sphere = Sphere(EXPONENTIAL)
    np.testing.assert_array_equal(sphere.coordinates(names), sphere.coordinates(others))


def test_a_traced_bad_latitude_gives_nan():
    matrix = jax.jit(Sphere(EXPONENTIAL).__call__)(np.array([[0.0, 0.0], [0.0, 91.0]]))
    assert np.isnan(matrix).tolist() == [[False, True], [True, True]]


def test_starting_values_follow_the_units():
    def started(kernel, x):
        return checked(kernel, jnp.asarray(x))._started(jnp.asarray(x), 0.3, 2.0)(x)

    kernel = SpaceTime(TILTED)
    np.testing.assert_allclose(started(kernel, X * [1e3, 1e3, 1e-4]), started(kernel, X))
    np.testing.assert_allclose(np.diag(started(kernel, X * [1, 1, 0])), 2.0)
    on_earth, on_ball = (Sphere(SpaceTime(EXPONENTIAL), radius) for radius in (6371, 1))
    np.testing.assert_allclose(started(on_earth, GLOBE), started(on_ball, GLOBE * [1, 1, 60]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sphere(jc.Matern), "Sphere wraps a kernel"),
        (lambda: Sphere(jc.Matern(0.5, [1, 2]))(PLANE), "longitude and latitude into three"),
        (lambda: Sphere(EXPONENTIAL, -1), "radius must be positive"),
        (lambda: Sphere(EXPONENTIAL, [1, 2]), "radius must be one number"),
        (lambda: Sphere(EXPONENTIAL)(X[:, 0]), "longitude and latitude"),
        (lambda: Sphere(EXPONENTIAL)([[0, 0], [40, -105]]), "row 1 is -105.*swapped"),
        (lambda: SpaceTime(Sphere(EXPONENTIAL))([[40, 105, 0]]), "row 0 is 105.*swapped"),
        (lambda: Anisotropic(EXPONENTIAL, 0), "ratio must be positive"),
        (lambda: Anisotropic(EXPONENTIAL, [1, 2]), "must each be one number"),
        (lambda: Anisotropic(EXPONENTIAL, 2, np.nan), "angle must be finite"),
        (lambda: Anisotropic(EXPONENTIAL, 2, stretch=[0, 0]), "not both"),
        (lambda: Anisotropic(EXPONENTIAL, stretch=[0, 0, 0]), "stretch must have shape"),
        (lambda: Anisotropic(EXPONENTIAL)(X), r"numpy.zeros\(5\)"),
        (lambda: Anisotropic(jc.Matern(0.5, [1, 2]))(PLANE), "one lengthscale"),
        (lambda: SpaceTime(EXPONENTIAL, 0), "timescale must be positive"),
        (lambda: SpaceTime(EXPONENTIAL, [1, 2])(X), "timescale must be one number"),
        (lambda: SpaceTime(EXPONENTIAL)(X[:, 0]), "columns for space"),
        (lambda: SpaceTime(EXPONENTIAL + EXPONENTIAL), "each term its own"),
        (lambda: Warped(EXPONENTIAL, 2.0), "function of one point"),
        (lambda: Warped(EXPONENTIAL, jnp.diag)(X), "must return one point"),
        (lambda: Warped(EXPONENTIAL, jnp.log)([1.0, 0.0]), "finite, but row 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
