"""Small dense Cholesky factorizations, none of which calls LAPACK in a batch.

`batched` puts many narrow matrices in the lanes of each vector, `single` takes one wide matrix at a
time, and `gram` has the basis of a linear mean. docs/development.md has their timings.
`columns` has the derivatives of the first two.
"""
