"""What the search asks of a model's log-likelihood, whatever the family and the solver."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jax.sharding import Mesh

from jaxchol._src.conditioning import likelihood
from jaxchol._src.conditioning.layout import Layout
from jaxchol._src.conditioning.likelihood import Problem, Rows
from jaxchol._src.factors.entries import columns_of
from jaxchol._src.families.base import Family
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, is_reverse_only
from jaxchol._src.kernels.derived.grouped import Grouped
from jaxchol._src.kernels.field import Field, geometry
from jaxchol._src.models.estimation.penalty import Penalty
from jaxchol._src.models.estimation.results import Evaluation, Fit, Objective, Optimum
from jaxchol._src.models.process.estimates import Estimates
from jaxchol._src.models.process.sites import Sites
from jaxchol._src.models.specification.coefficients import Block
from jaxchol._src.models.specification.parameters import Bounds, ParameterSpace, named
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.series import PatternSeries, relative_spacing

_K_TO_EXPLAIN = 20
_MOST_CHEAP = 24  # parameters
_MOST_DIFFERENCED = 256  # parameters, for an information from gradients alone
_STEP, _ERRORS_APART = 2e-3, 0.2  # of a difference: in a parameter, and in its standard errors


class Options(NamedTuple):
    """How to estimate."""

    fixed: Mapping[str, ArrayLike]  # values to hold, by name; not the mean
    mesh: Mesh | None
    starts_from_data: bool = False  # or else from the kernel's values
    start: Estimates | None = None  # an earlier fit, which takes the place of both
    report: Callable[[float], None] = lambda _: None  # told each log-likelihood
    bounds: Bounds | None = None
    trusts_offset: bool = False
    is_coarse: bool = False  # whether the approximation is known to be far from exact
    log_prior: Callable | None = None
    most_for_scoring: int = 64  # parameters; only the information's cost grows with them

    @classmethod
    def holding(cls, estimates: Estimates, mesh: Mesh | None) -> "Options":
        """Only the coefficients are estimated again."""
        model = estimates.model
        return cls(named(model.covariance, model.distribution), mesh, start=estimates)


class Guess(NamedTuple):
    """Starting values, relative to the data."""

    length: float = 0.2  # as a fraction of the points' spread
    noise_share: float = 0.1  # of the variance


class Likelihood(abc.ABC):
    """Of one model under one approximation, with the coefficients of the mean profiled out.

    Its patterns are for the distinct points. The dense solver has None for them.
    """

    space: ParameterSpace
    _block: Block
    _build: Callable  # as in a `Problem`
    _information: np.ndarray | None = None
    _adds_floor = _is_compiled = False

    def __init__(self, model: Specification, options: Options) -> None:
        self.model, self.options, self.sites = model, options, Sites(model, options.mesh)
        self.x_by_column = np.asfortranarray(model.points)  # for each guess's spreads
        self._passes = 0.0

    @abc.abstractmethod
    def started(self, guess: Guess) -> tuple[Kernel, Family]:
        """The starting values that a guess stands for."""

    @abc.abstractmethod
    def field(self, point: np.ndarray) -> Field:
        """The covariance of the sites that the solver factors."""

    @abc.abstractmethod
    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        """With `columns`, it may be as rough as an estimate from a sample of so many."""

    @abc.abstractmethod
    def conclude(self, optimum: Optimum) -> Fit: ...

    def prepare(self) -> None:  # noqa: B027
        """Start compiling the objective, if its shapes are known without a pattern."""

    @functools.cached_property
    def is_scored(self) -> bool:
        """Whether a pass gives the information, which takes forward derivatives."""
        shrunk = sum(name in self.space.shrunk for name in self.space.names)
        is_small = self.space.size - shrunk <= self.options.most_for_scoring
        return is_small and not is_reverse_only(self.model.kernel, self.model.data.x[:1])

    @functools.cached_property
    def penalty(self) -> Penalty:
        return Penalty(self.space, self.options.log_prior)

    @property
    def is_dear(self) -> bool:
        """Whether the information costs far more than the gradient."""
        return bool(self.model.approximation.shared) or self.space.size > _MOST_CHEAP

    def selected(self, point: np.ndarray) -> Pattern | None:
        return self.sites.patterns.selected(self.field(point)) if self.sites.patterns else None

    def nearest(self, point: np.ndarray) -> Pattern | None:
        return self.sites.patterns.nearest(self.field(point)) if self.sites.patterns else None

    def spacing(self, point: np.ndarray) -> float:
        field = self.field(point)
        if self.sites.patterns:
            return self.sites.patterns.spacing(field)
        places = np.asarray(geometry(field.kernel, field.x))
        return relative_spacing(scipy.spatial.KDTree(places).query(places, [2])[0][:, 0], places)

    def explain_failure(self, pattern: Pattern | None, point: np.ndarray) -> None:
        """Raise with the cause of a log-likelihood that is NaN."""
        field = self.field(point)
        pattern = pattern or PatternSeries(_K_TO_EXPLAIN, 0, None, by_place=False).selected(field)
        residual = field.less_shared(pattern._shared)
        columns_of(residual, pattern._whole_blocks(), pattern.order, self.options.mesh)
        raise ValueError(
            "The log-likelihood is NaN at the starting values. Check that the kernel is positive "
            "definite at x, and that the family's log-density is smooth and finite for every eta. "
            "If the kernel is very smooth, hold a small noise. If it is a sum, try latent=False."
        )

    def _started_covariance(self, guess: Guess, variance: ArrayLike) -> Kernel:
        """From the data's scales, or else as given. The caller gives no variances for groups."""
        kernel = self.model.covariance
        if self.options.starts_from_data:
            return kernel._started(self.x_by_column, guess.length, variance)
        return kernel._with_share_of(variance) if isinstance(kernel, Grouped) else kernel

    def _problem(self, rows: Rows, layout: Layout) -> Problem:
        return Problem(self._build, rows, layout, self.model.reml, self._adds_floor)

    def _compile_for(self, problem: Problem, count: int) -> None:
        """Start on both stages of `_of_normal_rows`, while the caller goes on."""
        if self.is_scored and count and not self._is_compiled:
            point, mesh, self._is_compiled = self.space.origin, self.options.mesh, True
            duals = np.zeros_like(problem.rows.values[:, len(self._block.basis) :])
            likelihood.gradient.prepare(problem, point, mesh=mesh)
            likelihood.information.prepare(problem, point, duals, np.ones(count), mesh=mesh)

    def _of_normal_rows(self, problem: Problem, point: np.ndarray, count: int) -> Evaluation:
        """With the information of the first `count` parameters, if there are any.

        If that is dear, it is renewed only after twice as many passes as there are parameters.
        """
        mesh, is_dear = self.options.mesh, self.is_dear
        self._compile_for(problem, count)
        slopes, (sums, duals) = jax.device_get(likelihood.gradient(problem, point, mesh=mesh))
        value, _, coefficients = self._block.profile(sums, problem.reml)
        information = np.zeros((len(point),) * 2) if self.is_scored else None
        if information is not None and count and np.isfinite(value):
            self._passes += 1
            if self._information is None or not is_dear or self._passes > 2 * count:
                duals = duals @ self._block.residuals(sums.gram)
                steps = self._steps(self._information, count)
                found = likelihood.information(problem, point, duals, steps, mesh=mesh)
                self._information, self._passes = np.asarray(found), 0
            information[:count, :count] = self._information[:count, :count]
        return Evaluation(value, slopes[:-1], information, coefficients, slopes[-1], sums.logdet)

    def _steps(self, information: np.ndarray | None, count: int) -> np.ndarray:
        """For differences: short beside a standard error, and yet long beside rounding."""
        if information is None:
            return np.full(count, _STEP)
        return np.minimum(_ERRORS_APART / np.sqrt(1 + np.diag(information)[:count]), 5 * _STEP)

    def _renewed(self, optimum: Optimum) -> Evaluation:
        """Without any penalty, and with its own information for the standard errors."""
        (point, found, _, objective), size = optimum, self.space.size
        if not self.is_scored and size <= _MOST_DIFFERENCED:
            moved = [objective.evaluate(point + step).gradient for step in _STEP * np.eye(size)]
            observed = (found.gradient - np.reshape(moved, (size, size))) / _STEP
            return dataclasses.replace(found, information=np.nan_to_num(observed + observed.T) / 2)
        if not (self.is_dear and self.is_scored):
            return found
        self._passes = math.inf
        return objective.evaluate(point)
