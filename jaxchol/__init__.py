"""Gaussian processes on large data, by sparse Cholesky factors with conditional selection."""

from jaxchol._kernel import CustomKernel, Kernel, Product, Sum
from jaxchol._parallel import setup
from jaxchol._stationary import Matern, SquaredExponential

__all__ = ["CustomKernel", "Kernel", "Matern", "Product", "SquaredExponential", "Sum", "setup"]
