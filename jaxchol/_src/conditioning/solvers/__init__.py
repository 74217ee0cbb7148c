"""Three ways to get the `Covariance` of the field plus the noise at the sites."""
