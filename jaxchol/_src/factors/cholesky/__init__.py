"""Small dense Cholesky factorizations, none of which calls LAPACK in a batch.

`batched` puts many narrow matrices in the lanes of each vector, and `single` takes one wide matrix
at a time. `columns` has their derivatives, and docs/development.md their timings.
"""
