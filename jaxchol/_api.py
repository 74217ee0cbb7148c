"""The public names. Everything else is private."""

from jaxchol._kernel import CustomKernel, Kernel, Product, Sum
from jaxchol._parallel import setup
from jaxchol._stationary import Matern, SquaredExponential

__all__ = ["CustomKernel", "Kernel", "Matern", "Product", "SquaredExponential", "Sum", "setup"]
