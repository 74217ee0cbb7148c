"""The passes for Gaussian data with shared points. See `gaussian_stages` for the arguments.

The gradient comes from reverse mode. The information is the average one (Gilmour, Thompson and
Cullis, 1995): b' K b / 2, where b is the change of inv(K) y with a parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.padding import as_jax, pad_rows
from jaxchol._src.factors import triangular
from jaxchol._src.factors.low_rank import LowRank
from jaxchol._src.factors.shared import whiten_columns
from jaxchol._src.factors.triangular import Triangle
from jaxchol._src.inference.likelihood import profiled
from jaxchol._src.inference.moments import Moments
from jaxchol._src.inference.passes.gaussian_stages import (
    Pooled,
    Rows,
    information_of_deviations,
    sites_at,
)
from jaxchol._src.patterns.pattern import Pattern


class Columns(NamedTuple):
    """A pattern of lone columns, by the rows of the padded sites."""

    table: Array  # (S, k + 1): each site's conditioning points and then itself; -1 for padding
    order: Array  # (S,), with the padding last
    pivots: Array  # (m,)

    @classmethod
    def of(cls, pattern: Pattern, length: int) -> "Columns":
        (block,), n = pattern._whole_blocks(), len(pattern.order)
        table = pad_rows(np.asarray(block.rows)[np.asarray(pattern.groups)], length, -1)
        order = np.append(pattern.order, np.arange(n, length, dtype=np.int32))
        return as_jax(cls._make([table, order, pattern._shared]))


def _whitened(
    sites: Pooled, y: Array, columns: Columns, mesh: Devices
) -> tuple[Array, Array, LowRank]:
    """As `whiten_columns`. Padding has a diagonal of 1."""
    own = columns.table[:, -1]
    residual = sites.field.less_shared(columns.pivots)
    entries, white, update = whiten_columns(residual, y, columns.table, own, mesh=mesh)
    return entries.at[:, -1].add(own < 0), white, update


@compiled("p", "reml", "adds_floor", "mesh", work="chunks")
def shared_pass(
    build: Callable,
    rows: Rows,
    columns: Columns,
    point: Array,
    p: int,
    reml: bool,
    adds_floor: bool,
    mesh: Devices,
) -> tuple[Array, Moments]:
    """The gradient with p weights profiled out, and the moments of the values."""

    def log_likelihood(point: Array) -> tuple[Array, Moments]:
        sites = sites_at(build, rows, point, adds_floor)
        entries, white, update = _whitened(sites, sites.means, columns, mesh)
        misfit, logdet = update.misfit(white), update.logdet() - 2 * jnp.log(entries[:, -1]).sum()
        sums = jax.tree.map(jnp.add, Moments(misfit.T @ misfit, logdet), sites.of_deviations)
        return profiled(sums, p, reml), sums

    return jax.grad(log_likelihood, has_aux=True)(jnp.append(point, 0))


@compiled("adds_floor", "mesh", work="chunks")
def shared_information(
    build: Callable,
    rows: Rows,
    columns: Columns,
    point: Array,
    mix: Array,
    adds_floor: bool,
    mesh: Devices,
) -> Array:
    """Shape (P, P), where `values @ mix` are the residuals. It costs a pass for each parameter."""
    point, order = jnp.append(point, 0), columns.order
    y = sites_at(build, rows, point, adds_floor).means @ mix
    table = columns.table[order].at[:, -1].set(order)

    def duals(point: Array) -> tuple[Array, tuple[Triangle, Array]]:
        entries, white, update = _whitened(
            sites_at(build, rows, point, adds_floor), y, columns, mesh
        )
        matrix = Triangle(order, table, entries[order])
        return triangular.multiply(matrix, update.solve(white)), (matrix, update.columns)

    def root_times_change(direction: Array) -> Array:
        _, change, (matrix, features) = jax.jvp(duals, (point,), (direction,), has_aux=True)
        (white,) = jax.vjp(lambda b: triangular.solve_transposed(matrix, b), change)[1](change)
        return jnp.concatenate([white, features.T @ white]).ravel()

    changes = lax.map(root_times_change, jnp.eye(len(point) - 1, len(point), dtype=point.dtype))
    of_deviations = information_of_deviations(build, rows, point, adds_floor)[:-1, :-1]
    return changes @ changes.T / 2 + y.shape[1] * of_deviations
