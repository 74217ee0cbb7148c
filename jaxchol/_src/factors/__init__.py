"""The entries of a sparse inverse Cholesky factor, and products and solves with it."""
