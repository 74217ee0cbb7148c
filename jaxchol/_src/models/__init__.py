"""`fit` and `Model`, and the five jobs that they compose."""
