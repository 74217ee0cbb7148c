"""The compiled passes of `fit`: a likelihood and its derivatives at a vector of parameters."""
