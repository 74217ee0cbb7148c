"""Read users' tables in all their forms, and write results. Nothing here needs JAX."""
