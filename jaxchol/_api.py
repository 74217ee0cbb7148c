"""The public names. Everything else is private."""

from jaxchol._src.backend.devices import setup
from jaxchol._src.factors.conjugate_gradient import Solution, conjugate_gradient, kernel_matvec
from jaxchol._src.factors.factor import Factor, factor
from jaxchol._src.factors.matrix import factor_matrix
from jaxchol._src.geometry.maximin import Ordering, maximin
from jaxchol._src.inference.divergence import divergence
from jaxchol._src.inference.joint import Posterior
from jaxchol._src.inference.laplace import Laplace, laplace
from jaxchol._src.inference.likelihood import log_likelihood
from jaxchol._src.inference.posterior import joint_order, posterior
from jaxchol._src.inference.predict import predict, predictor
from jaxchol._src.inference.prediction import Prediction
from jaxchol._src.inputs.long_form import LongForm, long_form
from jaxchol._src.kernels.anisotropic import Anisotropic
from jaxchol._src.kernels.base import Kernel, Product, Sum
from jaxchol._src.kernels.coregional import Coregional
from jaxchol._src.kernels.custom import CustomKernel
from jaxchol._src.kernels.derivatives import Derivatives
from jaxchol._src.kernels.linear import Linear
from jaxchol._src.kernels.matern import Matern
from jaxchol._src.kernels.matrix import MatrixKernel
from jaxchol._src.kernels.on_columns import OnColumns
from jaxchol._src.kernels.periodic import Periodic
from jaxchol._src.kernels.space_time import SpaceTime
from jaxchol._src.kernels.sphere import Sphere
from jaxchol._src.kernels.squared_exponential import SquaredExponential
from jaxchol._src.kernels.warped import Warped
from jaxchol._src.models.cross_validation import cross_validate
from jaxchol._src.models.fit import fit
from jaxchol._src.models.model import Model, load
from jaxchol._src.models.reporting.scores import Scores, scores
from jaxchol._src.patterns.geometric import ball_pattern, custom_pattern, knn_pattern
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.thin import select_pattern, thin
from jaxchol._src.selection.candidates import Selection
from jaxchol._src.selection.classify import classify
from jaxchol._src.selection.select import select, select_partial

__all__ = [
    "Anisotropic",
    "Coregional",
    "CustomKernel",
    "Derivatives",
    "Factor",
    "Kernel",
    "Laplace",
    "Linear",
    "LongForm",
    "Matern",
    "MatrixKernel",
    "Model",
    "OnColumns",
    "Ordering",
    "Pattern",
    "Periodic",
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
    "cross_validate",
    "custom_pattern",
    "divergence",
    "factor",
    "factor_matrix",
    "fit",
    "joint_order",
    "kernel_matvec",
    "knn_pattern",
    "laplace",
    "load",
    "log_likelihood",
    "long_form",
    "maximin",
    "posterior",
    "predict",
    "predictor",
    "scores",
    "select",
    "select_partial",
    "select_pattern",
    "setup",
    "thin",
]


# Reprs, tracebacks and pickles then name `jaxchol`, wherever the code lives.
for _name in __all__:
    globals()[_name].__module__ = "jaxchol"
