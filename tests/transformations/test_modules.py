"""Kernels that hold the user's code, state and modules."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

X = oracles.points(25)
Y = oracles.draw(oracles.covariance(X, 0.1))
KERNEL, PATTERN = jc.Matern(lengthscale=0.3), jc.knn_pattern(X, 24)


def flax():
    """It imports private names of JAX, and so fails on the newest until its own next release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


def dense(features, lengthscale=0.3):
    matrix = oracles.covariance(np.asarray(features), 0.1, lengthscale)
    return oracles.terms(matrix, [range(i) for i in range(len(X))], Y).sum()


def likelihood(kernel):
    return jc.log_likelihood(kernel, X, Y, PATTERN, 0.1)


class Scaling:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, point):
        return self.weight * point


def subclass(module):
    class Scaled(jc.Kernel):
        def evaluate(self, a, b):
            return KERNEL.evaluate(module(a), module(b))

        def coordinates(self, x):
            return module(x)

    return Scaled()


WRAPPERS = {
    "Warped": lambda module: jc.Warped(KERNEL, module),
    "CustomKernel": lambda module: jc.CustomKernel(
        lambda a, b: KERNEL.evaluate(module(a), module(b))
    ),
    "subclass": subclass,
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("form", [float, jnp.asarray])
def test_a_change_in_place_is_seen(wrap, form):
    module = Scaling(form(1.0))
    kernel = wrap(module)
    for weight in 1.0, 2.5:
        module.weight = form(weight)
        assert_allclose(kernel(X), oracles.covariance(weight * X))
        assert_allclose(likelihood(kernel), dense(weight * X))
    mean = oracles.kriging(2.5 * X, Y, 1.25 * X, 0.1)[0]
    assert_allclose(jc.predict(kernel, X, Y, X / 2, 25, 0.1).mean, mean)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_the_gradient_in_a_traced_closure(wrap):
    found = jax.grad(lambda weight: likelihood(wrap(Scaling(weight))))(2.0)
    assert_allclose(found, oracles.slope(lambda weight: dense(weight * X), 2.0, 1), rtol=1e-6)


def test_a_model_does_not_keep_a_stale_predictor():
    module = Scaling(jnp.asarray(1.0))
    fixed = {"lengthscale": 0.3, "variance": 1.0, "noise": 0.1, "mean": 0.0}
    model = jc.fit(jc.Warped(KERNEL, module), X, Y, k=4, fixed=fixed)
    for weight in 1.0, 2.5:
        module.weight = jnp.asarray(weight)
        expected = oracles.kriging(weight * X, Y, weight * X / 2, 0.1)[0]
        assert_allclose(model.predict(X / 2).mean, expected)


def test_a_flax_module_updated_in_place_compiles_nothing(caplog):
    nnx = flax()
    network = nnx.Linear(2, 3, param_dtype=float, rngs=nnx.Rngs(0))
    kernel = jc.Warped(KERNEL, network)
    likelihood(kernel)
    network.kernel[...] *= 2
    with jax.log_compiles():
        found = likelihood(kernel)
    assert "Compiling" not in caplog.text
    assert_allclose(found, dense(X @ network.kernel[...]))


@pytest.mark.parametrize("library", ["Equinox", "Flax"])
def test_modules_as_parameters(library, tmp_path):
    if library == "Equinox":
        network, grad = eqx.nn.MLP(2, 2, 2, 1, jnp.tanh, key=jax.random.key(0)), eqx.filter_grad
    else:
        nnx = flax()
        network, grad = nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0)), nnx.grad

    jit = eqx.filter_jit if library == "Equinox" else nnx.jit  # or each operation compiles

    def kernel(network):
        return jc.Warped(KERNEL, lambda point, network: point + network(point), network)

    def exact(network):
        matrix = KERNEL(X + jax.vmap(network)(X)) + 0.1 * np.eye(len(X))
        return jax.scipy.stats.multivariate_normal.logpdf(Y, 0 * Y, matrix)

    found = grad(lambda network: likelihood(kernel(network)))(network)
    for a, b in zip(*map(jax.tree.leaves, (found, jit(grad(exact))(network))), strict=True):
        assert_allclose(a, b, atol=1e-8)
    model = jc.fit(kernel(network), X, Y, k=4, start="kernel")
    model.save(tmp_path / "model.npz")
    loaded = jc.load(tmp_path / "model.npz", kernel(network))
    assert_allclose(loaded.kernel(X), model.kernel(X))
    assert loaded.summary() == model.summary()


def test_indices_stay_whole_and_other_whole_numbers_are_estimated():
    def on_some(a, b, used, count, length):
        return KERNEL.evaluate(a[used][:count] / length, b[used][:count] / length)

    kernel = jc.CustomKernel(on_some, used=np.array([1, 0]), count=1, length=2)
    assert_allclose(likelihood(kernel), dense(X[:, 1:] / 2))
    traced = jc.CustomKernel(lambda a, b, used: on_some(a, b, used, 1, 2), used=np.array([1]))
    assert_allclose(jax.jit(likelihood)(traced), dense(X[:, 1:] / 2))
    model = jc.fit(kernel, X, Y, k=4)
    assert set(model.standard_errors) == {"mean", "length", "noise"}
    assert model.kernel.parameters["used"].tolist() == [1, 0]


def test_a_minibatch_moves_only_its_own_rows():
    x = oracles.points(3000)
    pattern, warped = (
        jc.knn_pattern(x, 4),
        jc.Warped(KERNEL, lambda a, w: jnp.tanh(w @ a), np.eye(2)),
    )

    def step(kernel, x, pattern):
        return jc.log_likelihood(kernel, x, x[:, 0], pattern, 0.1, columns=np.arange(7))

    program = jax.jit(jax.grad(step)).lower(warped, x, pattern).as_text()
    moved = [line for line in program.splitlines() if "stablehlo.tanh" in line]
    assert moved and all("35x" in line or "x35" in line for line in moved)
