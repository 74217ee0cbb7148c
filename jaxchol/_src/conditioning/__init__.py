"""One model for every kind of data, conditioned on one normal observation of each row.

    eta = offset + A f + B w,    z = eta + e,    e ~ N(0, diag(noise))

A maps the rows to the sites of the field f. B holds the covariates, the shared points' features and
the groups' indicators. Gaussian data are their own z. Other families find pseudo-observations z by
expectation propagation. Only the solver for the sites' covariance varies.
"""
