"""A sparse factor of the field plus its noise, which suits data that are precise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxchol._src.backend.devices import Devices
from jaxchol._src.conditioning.covariance import Covariance, with_features
from jaxchol._src.factors import triangular
from jaxchol._src.factors.entries import lone_columns
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.field import Field


class SparseFactor(NamedTuple):
    """The covariance inv(L L') + F F', where F (S, m) are the features of any shared points."""

    lower: Triangle  # L, with a diagonal of 1 for padding
    features: Array  # F
    white_features: Array  # L'F

    @classmethod
    def of(cls, residual: Field, table: ArrayLike | None, mesh: Devices) -> "SparseFactor":
        """For a field `less_shared`, and the table of a `Layout`."""
        assert table is not None
        entries, _, white, features = lone_columns(residual, residual.x[:, :0], table, mesh=mesh)
        entries = entries.at[:, -1].add(jnp.where(table[:, -1] < 0, 1.0, 0.0))
        return cls(Triangle.by_rank(table[:, :-1], entries), features, white)

    def times(self, values: Array) -> Array:
        residual = triangular.solve_transposed(self.lower, triangular.solve(self.lower, values))
        return residual + self.features @ jnp.tensordot(self.features, values, (0, 0))


def covariance(factor: SparseFactor) -> Covariance:
    lower = factor.lower

    residual = Covariance(
        -2 * jnp.log(lower.entries[:, -1]).sum(),
        lambda values: triangular.multiply_transposed(lower, values),
        lambda white: triangular.multiply(lower, white),
        lambda rows, mesh: rows.gram(lower.entries, lower.table, mesh),
    )
    return with_features(residual, factor.white_features)
