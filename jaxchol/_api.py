"""The public names. Everything else is private."""

from jaxchol._classify import classify
from jaxchol._factor import Factor, factor
from jaxchol._fit import fit
from jaxchol._geometric import ball_pattern, custom_pattern, knn_pattern
from jaxchol._greedy import Selection
from jaxchol._iterative import Solution, conjugate_gradient, kernel_matvec
from jaxchol._kernel import CustomKernel, Kernel, Product, Sum
from jaxchol._likelihood import log_likelihood
from jaxchol._matrix import MatrixKernel, factor_matrix
from jaxchol._model import Model, load
from jaxchol._ordering import Ordering, maximin
from jaxchol._parallel import setup
from jaxchol._pattern import Pattern
from jaxchol._posterior import Posterior, joint_order, posterior
from jaxchol._predict import Prediction, predict
from jaxchol._scores import Scores, scores
from jaxchol._select import select, select_partial
from jaxchol._stationary import Matern, SquaredExponential
from jaxchol._thin import select_pattern, thin
from jaxchol._warps import Anisotropic, SpaceTime, Sphere, Warped

__all__ = [
    "Anisotropic",
    "CustomKernel",
    "Factor",
    "Kernel",
    "Matern",
    "MatrixKernel",
    "Model",
    "Ordering",
    "Pattern",
    "Posterior",
    "Prediction",
    "Product",
    "Scores",
    "Selection",
    "Solution",
    "SpaceTime",
    "Sphere",
    "SquaredExponential",
    "Sum",
    "Warped",
    "ball_pattern",
    "classify",
    "conjugate_gradient",
    "custom_pattern",
    "factor",
    "factor_matrix",
    "fit",
    "joint_order",
    "kernel_matvec",
    "knn_pattern",
    "load",
    "log_likelihood",
    "maximin",
    "posterior",
    "predict",
    "scores",
    "select",
    "select_partial",
    "select_pattern",
    "setup",
    "thin",
]
