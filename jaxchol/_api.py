"""The public names. Everything else is private."""

from jaxchol._src.backend.mapping import setup
from jaxchol._src.factors.conjugate_gradient import Solution, conjugate_gradient, kernel_matvec
from jaxchol._src.factors.factor import Factor, factor
from jaxchol._src.factors.matrix import MatrixKernel, factor_matrix
from jaxchol._src.geometry.maximin import Ordering, maximin
from jaxchol._src.inference.classify import classify
from jaxchol._src.inference.likelihood import log_likelihood
from jaxchol._src.inference.posterior import Posterior, joint_order, posterior
from jaxchol._src.inference.predict import Prediction, predict
from jaxchol._src.kernels.base import CustomKernel, Kernel, Product, Sum
from jaxchol._src.kernels.stationary import Matern, SquaredExponential
from jaxchol._src.kernels.wrapper import Anisotropic, SpaceTime, Sphere, Warped
from jaxchol._src.models.fit import fit
from jaxchol._src.models.model import Model, load
from jaxchol._src.models.scores import Scores, scores
from jaxchol._src.patterns.geometric import ball_pattern, custom_pattern, knn_pattern
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.thin import select_pattern, thin
from jaxchol._src.selection.one_target import Selection
from jaxchol._src.selection.select import select, select_partial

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
