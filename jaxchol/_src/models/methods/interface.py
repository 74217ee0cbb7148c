"""What estimation and `Model` ask of a method, whatever the family."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxchol._src.factors.entries import columns_of
from jaxchol._src.families.base import Family
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, is_reverse_only
from jaxchol._src.kernels.derived.grouped import Grouped
from jaxchol._src.kernels.field import Field
from jaxchol._src.models.methods.estimates import Estimates
from jaxchol._src.models.methods.process import ConditionedProcess
from jaxchol._src.models.methods.weights import Block
from jaxchol._src.models.specification.parameters import ParameterSpace, StandardErrors, named
from jaxchol._src.models.specification.specification import Specification
from jaxchol._src.patterns.pattern import Pattern
from jaxchol._src.patterns.series import PatternSeries

_MOST_WITH_GROUPS = 16_000  # rows without a pilot fit: the levels tie all the columns together
_MANY_LEVELS = 400
_THINNING = 8  # rows for each one in a pilot fit
_MOST_FOR_SCORING = 64  # parameters; only the information's cost grows with them


class Options(NamedTuple):
    """How to estimate."""

    fixed: Mapping[str, ArrayLike]  # values to hold, by name; not the mean
    mesh: Mesh | None
    starts_from_data: bool = False  # or else from the kernel's values
    start: Estimates | None = None  # an earlier fit, which takes the place of both
    information: np.ndarray | None = None  # of that fit
    report: Callable[[float], None] = lambda _: None  # told each log-likelihood

    @classmethod
    def holding(cls, estimates: Estimates, mesh: Mesh | None) -> "Options":
        """Only the weights are estimated again."""
        return cls(named(estimates.model.covariance, estimates.model.family), mesh, start=estimates)


class Guess(NamedTuple):
    """Starting values, relative to the data."""

    length: float = 0.2  # as a fraction of the points' spread
    noise_share: float = 0.1  # of the variance


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The result of one pass. A method may add what it needs to conclude from it."""

    log_likelihood: float  # NaN where it cannot be computed
    gradient: np.ndarray  # (P,)
    information: np.ndarray | None  # (P, P); None unless the method `is_scored`

    @property
    def is_finite(self) -> bool:
        parts = self.log_likelihood, self.gradient, self.information
        return all(part is None or np.isfinite(part).all() for part in parts)


class Objective(NamedTuple):
    """The log-likelihood on one pattern, as a function of the parameter vector."""

    evaluate: Callable[[np.ndarray], Evaluation]
    # The log-likelihood and its point, after scaling the variances best if that is cheap.
    rescaled: Callable[[np.ndarray], tuple[float, np.ndarray]]
    pattern: Pattern | None
    share: float = 1.0  # of the columns that it reads


class Optimum(NamedTuple):
    point: np.ndarray
    evaluation: Evaluation
    converged: bool


class Diagnostics(NamedTuple):
    """What a method has seen that calls for a note."""

    is_noise_floored: bool = False
    is_noise_heavy: bool = False  # so that near points leave much of it
    repaired_pivots: int = 0
    unbounded_weights: np.ndarray = np.zeros((0, 0))  # (p, u): directions with no finite estimate
    lacks_logarithm: bool = False  # whether the offset looks like an effort
    is_saturated: bool = False  # whether the field puts most probabilities near 0 or 1
    laplace_error: float = 0.0  # in the log-likelihood of a row, before the sites' corrections


class Fit(NamedTuple):
    estimates: Estimates
    process: ConditionedProcess
    diagnostics: Diagnostics
    information: np.ndarray | None = None  # at the optimum, for a refit to begin with


class Method(abc.ABC):
    """A way to condition on the data. Its patterns are for `sites`, the distinct points.

    A method that drops nothing has None for them.
    """

    space: ParameterSpace
    patterns: PatternSeries
    most_without_pilot = math.inf  # rows

    def __init__(self, model: Specification, options: Options) -> None:
        self.model, self.options = model, options
        self.first_at_site = first_at_site(model.data.x)  # (N,): the first row at each row's site
        self.distinct_rows = np.flatnonzero(self.first_at_site == np.arange(len(model.data.x)))
        self.sites = model.data.x[self.distinct_rows]
        self.x_by_column = np.asfortranarray(model.points)  # for each guess's spreads

    @abc.abstractmethod
    def started(self, guess: Guess) -> tuple[Kernel, Family]:
        """The starting values that a guess stands for."""

    @abc.abstractmethod
    def field(self, point: np.ndarray) -> Field:
        """The covariance of the sites."""

    @abc.abstractmethod
    def prepare(self) -> None:
        """Start compiling the objective."""

    @abc.abstractmethod
    def objective(self, pattern: Pattern | None, columns: int | None = None) -> Objective:
        """With `columns`, it may be an estimate from a sample of so many."""

    @abc.abstractmethod
    def conclude(self, optimum: Optimum, errors: StandardErrors) -> Fit:
        """The estimates at the optimum, and the process that they condition."""

    @classmethod
    @abc.abstractmethod
    def condition(cls, estimates: Estimates, mesh: Mesh | None) -> ConditionedProcess:
        """The process of `conclude` again, as after loading."""

    @functools.cached_property
    def is_scored(self) -> bool:
        """Whether a pass gives the information, which takes forward derivatives."""
        is_small = self.space.size <= _MOST_FOR_SCORING
        return is_small and not is_reverse_only(self.model.kernel, self.sites[:1])

    def selected(self, point: np.ndarray) -> Pattern | None:
        return self.patterns.selected(self.field(point))

    def nearest(self, point: np.ndarray) -> Pattern | None:
        return self.patterns.nearest(self.field(point))

    def spacing(self, point: np.ndarray) -> float:
        return self.patterns.spacing(self.field(point))

    def information_at(self, optimum: Optimum) -> np.ndarray | None:
        """For the standard errors, since an evaluation's own may be only rough."""
        return optimum.evaluation.information

    def pilot_rows(self) -> np.ndarray | None:
        """Rows whose own fit should be the start, where no sample of columns can give one."""
        data, n = self.model.data, len(self.model.data.x)
        is_tied = self.model.has_groups and not self.model.design.outputs  # which a pilot may lose
        if n <= (_MOST_WITH_GROUPS if is_tied else self.most_without_pilot) or self.options.start:
            return None
        rng, sizes = np.random.default_rng(0), data.grouping.sizes
        order = rng.permutation(n)
        if data.groups is not None and max(sizes) > _MANY_LEVELS:  # whole levels, and so fewer
            order = np.argsort(rng.permutation(sum(sizes))[data.groups[:, np.argmax(sizes)]])
        rows = np.sort(order[: n // _THINNING])
        design = Block.around(np.zeros(0), self.model.regression().design).columns
        return rows if np.linalg.matrix_rank(design[rows]) == design.shape[1] else None

    def started_covariance(self, guess: Guess, variance: ArrayLike) -> Kernel:
        """From the data's scales, or else as given. The caller gives no variances for groups."""
        kernel = self.model.covariance
        if self.options.starts_from_data:
            return kernel._started(self.x_by_column, guess.length, variance)
        return kernel._with_share_of(variance) if isinstance(kernel, Grouped) else kernel

    def explain_failure(self, pattern: Pattern | None, point: np.ndarray) -> None:
        """Raise with the cause of a log-likelihood that is NaN."""
        assert pattern is not None
        field = self.field(point).less_shared(pattern._shared)
        columns_of(field, pattern._whole_blocks(), pattern.order, self.options.mesh)
