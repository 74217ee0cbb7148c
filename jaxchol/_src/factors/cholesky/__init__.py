"""Small dense Cholesky factorizations, none of which calls LAPACK in a batch.

`batched` puts many narrow matrices in the lanes of each vector, `single` takes one wide matrix at a
time, and `gram` has the basis of a linear mean. docs/development.md has their timings.
`columns` has the derivatives of the first two.
"""

from jax import Array

from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import VECTOR, map_chunks, map_columns
from jaxchol._src.factors.cholesky.batched import Cholesky, batch_size, factorize, pick_members
from jaxchol._src.factors.cholesky.columns import (
    Factored,
    columns_of_chunk,
    factored,
    member_columns,
)
from jaxchol._src.factors.cholesky.gram import orthonormaliser
from jaxchol._src.factors.cholesky.single import columns_of_one
from jaxchol._src.kernels.field import Field
from jaxchol._src.patterns.pattern import Block

__all__ = [
    "Cholesky",
    "Factored",
    "batch_size",
    "columns_of_block",
    "factored",
    "factorize",
    "member_columns",
    "orthonormaliser",
    "pick_members",
]

_LEAST_SINGLE = 73  # entries of a supernode; with fewer, vectors across supernodes are faster


def columns_of_block(field: Field, block: Block, mesh: Devices) -> tuple[Array, Array]:
    """For each member, the diagonal entry (G, M) and the column (G, M, S).

    On its rows s, with itself last, a column is inv(K[s, s]) e / sqrt(e' inv(K[s, s]) e), as in the
    paper's "Review of KL-minimization". That is inv(C') e for the Cholesky factor C of K[s, s].
    """
    size, members = block.rows.shape[1], block.members.shape[1]

    def batched(field: Field, block: Block) -> tuple[Array, Array]:
        return map_chunks(columns_of_chunk, field, block, batch_size(field, size), mesh)

    if size * members < _LEAST_SINGLE:
        return batched(field, block)
    return map_columns(columns_of_one, field, block, VECTOR, mesh, by_chunks=batched)
