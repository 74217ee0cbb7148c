"""Pure functions of a kernel and data: the likelihood, prediction and the joint posterior."""
