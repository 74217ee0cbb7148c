"""A compiled program serves another call only if that has the very same code."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc
from jaxchol._src.kernels.base import checked

X = oracles.points(4)


def with_jvp(slope):
    function = jax.custom_jvp(lambda s: s)
    function.defjvps(lambda change, _, s: slope() * change)
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda s: s)
    function.defvjp(lambda s: (s, None), lambda _, change: (slope() * change,))
    return function


def with_second_rule(bend):
    function, inner = jax.custom_jvp(lambda s: s**2 / 2), with_jvp(bend)
    function.defjvps(lambda change, _, s: inner(s) * change)
    return function


@pytest.mark.parametrize(
    ("build", "derivative"),
    [(with_jvp, jax.grad), (with_vjp, jax.grad), (with_second_rule, jax.hessian)],
)
def test_kernels_that_differ_only_in_a_rule(build, derivative):
    def variance(s):
        return jc.CustomKernel(lambda a, b, s: function(s), s=s)([0.0])[0, 0]

    number = [0.0]
    function = build(lambda: number[0])
    for number[0] in 2.0, 3.0, 2.0:
        assert derivative(variance)(1.0) == number[0]


class Table:
    def __init__(self, middle):
        self.values = np.zeros(5000)
        self.values[2500] = middle

    def __call__(self, a):
        return self.values[2500]

    def __eq__(self, other):
        return True

    def __hash__(self):
        return 0

    def __repr__(self):
        return "Table"


def looked_up(table):
    def covariance(a, b):
        number = jax.ShapeDtypeStruct((), a.dtype)
        return jax.pure_callback(lambda a: table(a), number, a, vmap_method="sequential")

    return jc.CustomKernel(covariance)


def test_kernels_that_differ_only_behind_a_callback():
    for middle in 2.0, 3.0:
        table, number = Table(middle), jax.ShapeDtypeStruct((), float)
        direct = jc.CustomKernel(
            lambda a, b, f=table, n=number: jax.pure_callback(f, n, a, vmap_method="sequential")
        )
        assert direct([0.0]).item() == looked_up(table)([0.0]).item() == middle


def test_the_same_code_shares_its_programs():
    bodies = [
        jc.Matern(2.5).evaluate,
        jc.Matern(1.2).evaluate,
        jc.Matern(1.2, free_nu=True).evaluate,
        lambda a, b: with_vjp(lambda: 2.0)(a @ b),
        lambda a, b: jax.nn.relu(a @ b) + jax.scipy.special.log_ndtr(a @ b),
        lambda a, b: jnp.linalg.solve(jnp.eye(2), a) @ jax.checkpoint(jnp.sort)(b),
        lambda a, b: jax.random.normal(jax.random.key(0), (2,)) @ (a * b),
    ]
    for kernel in looked_up(Table(1.0)), *map(jc.CustomKernel, bodies):
        assert jax.tree.structure(checked(kernel, X)) == jax.tree.structure(checked(kernel, X))


BUILT_IN = {
    jc.Matern: (1.2, 1.0, 1.0, True),
    jc.Periodic: (3.0,),
    jc.Sum: (jc.Periodic(3.0), jc.Matern()),
    jc.Anisotropic: (jc.Matern(), 2.0, 30.0),
    jc.Warped: (jc.Matern(), jnp.sin),
    jc.Coregional: (jc.Matern(), 2),
}


@pytest.mark.parametrize("parent", BUILT_IN)
def test_a_subclass_gets_none_of_its_parents_shortcuts(parent):
    class Scaled(parent):
        __init__ = parent.__init__

        def evaluate(self, a, b):
            return factor * super().evaluate(a, b)

    x = np.column_stack([X[:, 0], [0, 1, 0, 1]])
    for factor in 2.0, 3.0:
        assert_allclose(Scaled(*BUILT_IN[parent])(x), factor * parent(*BUILT_IN[parent])(x))


def test_a_subclass_inside_other_kernels():
    class Plus(jc.Matern):
        def evaluate(self, a, b):
            return super().evaluate(a, b) + a @ b

    class Cauchy(jc.SquaredExponential):
        def _correlation(self, squared_distance):
            return 1 / (1 + squared_distance)

    expected = oracles.covariance(X) + X @ X.T
    assert_allclose(jc.Anisotropic(Plus(lengthscale=0.3), 1.0, 0.0)(X), expected)
    assert_allclose(jc.SpaceTime(Cauchy())(X), 1 / (1 + ((X[:, None] - X) ** 2).sum(axis=2)))
    with pytest.raises(ValueError, match="Plus has an evaluate of its own"):
        jc.SpaceTime(Plus())(X)


def test_a_subclass_sets_the_geometry():
    class Along(jc.Matern):
        def coordinates(self, x):
            return x[:, :1]

    x = oracles.points(25)
    assert (
        jc.select_pattern(Along(), x, 3, 0.1).order.tolist() == jc.maximin(x[:, :1]).order.tolist()
    )
