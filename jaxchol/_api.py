"""The public names. Everything else is private. `x as x` tells type checkers so."""

from jaxchol._src.backend.devices import setup as setup
from jaxchol._src.factors.conjugate_gradient import Solution as Solution
from jaxchol._src.factors.conjugate_gradient import conjugate_gradient as conjugate_gradient
from jaxchol._src.factors.factor import Factor as Factor
from jaxchol._src.factors.factor import factor as factor
from jaxchol._src.factors.factor import factor_matrix as factor_matrix
from jaxchol._src.factors.products import kernel_matvec as kernel_matvec
from jaxchol._src.geometry.maximin import Ordering as Ordering
from jaxchol._src.geometry.maximin import maximin as maximin
from jaxchol._src.inference.design import select as select
from jaxchol._src.inference.divergence import divergence as divergence
from jaxchol._src.inference.joint import Posterior as Posterior
from jaxchol._src.inference.latent import ExpectationPropagation as ExpectationPropagation
from jaxchol._src.inference.latent import Laplace as Laplace
from jaxchol._src.inference.latent import expectation_propagation as expectation_propagation
from jaxchol._src.inference.latent import laplace as laplace
from jaxchol._src.inference.likelihood import log_likelihood as log_likelihood
from jaxchol._src.inference.posterior import joint_order as joint_order
from jaxchol._src.inference.posterior import posterior as posterior
from jaxchol._src.inference.predict import predict as predict
from jaxchol._src.inference.predict import predictor as predictor
from jaxchol._src.inference.prediction import Prediction as Prediction
from jaxchol._src.inputs.long_form import LongForm as LongForm
from jaxchol._src.inputs.long_form import long_form as long_form
from jaxchol._src.kernels.anisotropic import Anisotropic as Anisotropic
from jaxchol._src.kernels.base import Kernel as Kernel
from jaxchol._src.kernels.base import Product as Product
from jaxchol._src.kernels.base import Sum as Sum
from jaxchol._src.kernels.coregional import Coregional as Coregional
from jaxchol._src.kernels.custom import CustomKernel as CustomKernel
from jaxchol._src.kernels.derivatives import Derivatives as Derivatives
from jaxchol._src.kernels.linear import Linear as Linear
from jaxchol._src.kernels.matern import Matern as Matern
from jaxchol._src.kernels.matrix import MatrixKernel as MatrixKernel
from jaxchol._src.kernels.nonstationary import Nonstationary as Nonstationary
from jaxchol._src.kernels.on_columns import OnColumns as OnColumns
from jaxchol._src.kernels.periodic import Periodic as Periodic
from jaxchol._src.kernels.space_time import SpaceTime as SpaceTime
from jaxchol._src.kernels.sphere import Sphere as Sphere
from jaxchol._src.kernels.squared_exponential import SquaredExponential as SquaredExponential
from jaxchol._src.kernels.warped import Warped as Warped
from jaxchol._src.models.cross_validation import cross_validate as cross_validate
from jaxchol._src.models.fit import fit as fit
from jaxchol._src.models.model import Model as Model
from jaxchol._src.models.model import load as load
from jaxchol._src.models.reporting.scores import Scores as Scores
from jaxchol._src.models.reporting.scores import scores as scores
from jaxchol._src.patterns.geometric import ball_pattern as ball_pattern
from jaxchol._src.patterns.geometric import custom_pattern as custom_pattern
from jaxchol._src.patterns.geometric import knn_pattern as knn_pattern
from jaxchol._src.patterns.pattern import Pattern as Pattern
from jaxchol._src.patterns.thin import select_pattern as select_pattern
from jaxchol._src.patterns.thin import thin as thin
from jaxchol._src.selection.candidates import Selection as Selection
from jaxchol._src.selection.classify import classify as classify
from jaxchol._src.selection.select import select_partial as select_partial

_NAMES = sorted(name for name in dir() if not name.startswith("_"))

# Reprs, tracebacks and pickles then name `jaxchol`, wherever the code lives.
for _name in _NAMES:
    globals()[_name].__module__ = "jaxchol"
