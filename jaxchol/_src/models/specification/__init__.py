"""What the user specified: the data, the design of the mean, and the free parameters."""
