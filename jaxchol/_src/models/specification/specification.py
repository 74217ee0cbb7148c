"""A model's form and data, checked once."""

import dataclasses
import functools
from typing import Literal, NamedTuple

import numpy as np

from jaxchol._src.conditioning.likelihood import LEAST_NOISE
from jaxchol._src.families.additive import Gaussian, VaryingNoise
from jaxchol._src.families.base import Family, known_of
from jaxchol._src.geometry.repeats import first_at_site
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, checked, converted, of_rows, typical_variance
from jaxchol._src.kernels.derived.grouped import Grouped, ungrouped
from jaxchol._src.kernels.derived.terms import with_each
from jaxchol._src.kernels.nonstationary import Nonstationary
from jaxchol._src.models.specification.design import Design, FixedMean, blocks_of
from jaxchol._src.models.specification.observations import NewRows, Observations

Solver = Literal["dense", "response", "latent"]


class Regression(NamedTuple):
    """The linear part of a model: `offset + design @ weights`."""

    offset: np.ndarray  # (N,): the user's, plus any fixed mean
    design: np.ndarray  # (N, p)
    values: np.ndarray  # (N, r): y less the offset


class Approximation(NamedTuple):
    """What each row and each target conditions on."""

    k: int  # selected points for each column
    shared: int = 0
    prediction_k: int = 0  # for each target; 0 for the usual number
    # The dense solver conditions on everything, and its k is one less than the number of sites.
    solver: Solver = "response"


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """The kernel and the family hold starting values before a fit, and estimates after it."""

    kernel: Kernel
    family: Family  # its parameters alone, without trials, limits or known noise
    data: Observations
    fixed_mean: FixedMean
    approximation: Approximation
    reml: bool
    group_variances: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # (g,)
    refines: bool = False  # whether predictions take steps towards exact kriging
    noise_coefficients: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))  # (s,)

    @property
    def is_gaussian(self) -> bool:
        """Whether the data are their own normal observations."""
        return type(self.family) is Gaussian

    @property
    def has_groups(self) -> bool:
        return self.data.groups is not None

    @property
    def covariance(self) -> Kernel:
        """The kernel with any groups' variances, as a kernel on `points`."""
        return Grouped(self.kernel, self.group_variances) if self.has_groups else self.kernel

    @property
    def level_spreads(self) -> np.ndarray:
        """Shape (q, 1): the prior standard deviations of the levels' effects."""
        return np.sqrt(np.asarray(self.group_variances))[self.data.grouping.factors, None]

    @property
    def distribution(self) -> Family:
        """The family with any coefficients of its noise."""
        if not self.noise_coefficients.size:
            return self.family
        fields = vars(self.family) | {"noise_coefficients": self.noise_coefficients}
        return VaryingNoise()._replace(**fields)

    @functools.cached_property
    def points(self) -> np.ndarray:
        x, groups = self.data.x, self.data.groups
        return x if groups is None else np.hstack([groups, x])

    def at(self, covariance: Kernel, family: Family) -> "Specification":
        """With these parameters."""
        kernel, variances = ungrouped(covariance) if self.has_groups else (covariance, np.zeros(0))
        model = dataclasses.replace(self, kernel=kernel, family=family, group_variances=variances)
        if not isinstance(family, VaryingNoise):
            return model
        plain, slopes = self.family._replace(noise=family.noise), family.noise_coefficients
        return dataclasses.replace(model, family=plain, noise_coefficients=slopes)

    @functools.cached_property
    def design(self) -> Design:
        x = self.data.x
        return Design.of(self.kernel._outputs(x.shape[1]), x, self.data.covariates, self.fixed_mean)

    @property
    def noise(self) -> float | np.ndarray:
        """The family's noise variance, if it has one: a number, or one for each output."""
        return getattr(self.family, "noise", 0.0)

    def noise_floor(self) -> float | np.ndarray:
        """The least noise that float64 can resolve, in the shape of `noise`."""
        x = self.data.x
        variance = np.asarray(typical_variance(checked(self.kernel, x[:1]), x))
        return LEAST_NOISE * (variance if variance.ndim else variance.item())

    def gaussian_noise(self) -> np.ndarray:
        """All the noise of Gaussian rows, shape () or (N,)."""
        noise = self.noise_of(self.data, self.data.x)
        return np.asarray(np.maximum(noise, of_rows(self.noise_floor(), self.data.x)))

    def noise_of(self, rows: Observations | NewRows, x: ArrayLike) -> np.ndarray:
        """The estimated and the known noise of some rows. Only several outputs need their x."""
        noise, covariates = of_rows(self.noise, x), rows.noise_covariates
        if self.noise_coefficients.size:
            noise = noise * np.exp(covariates @ self.noise_coefficients)
        return noise + rows.known_noise

    @property
    def family_data(self) -> np.ndarray:
        """The rows' trials, limits or known noise, shape () or (N,)."""
        data = self.data
        return NewRows(data.known_noise, data.offset, data.trials_or_limit).known_to(self.family)

    def without_copies(self) -> "Specification":
        """With each site's first row alone, if its other rows are all exact copies of that.

        Copies have no error between them, so the likelihood would rise without bound as the noise
        and the field's variance fall together.
        """
        data, first = self.data, first_at_site(self.points)
        columns = data.y, data.covariates, np.broadcast_to(data.offset, len(first))
        is_first = first == np.arange(len(first))
        if is_first.all() or not self.is_gaussian or data.known_noise.any() or data.noise_centre:
            return self
        are_copies = all(np.array_equal(column, column[first]) for column in columns)
        return dataclasses.replace(self, data=data.at(is_first)) if are_copies else self

    def under(self, approximation: Approximation) -> "Specification":
        return dataclasses.replace(self, approximation=approximation)

    def with_k(self, k: int) -> "Specification":
        """Under a sparse solver with so many points a column."""
        solver = self.approximation.solver
        if solver == "dense":
            solver = "response" if self.is_gaussian else "latent"
        return self.under(self.approximation._replace(k=k, solver=solver))

    def regression(self) -> Regression:
        x, y = self.data.x, self.data.y
        offset = np.broadcast_to(self.data.offset + self.design.fixed_mean_at(x), len(x))
        values = y.reshape(len(x), -1) - offset[:, None]
        return Regression(offset, self.design.matrix(x, self.data.covariates), values)


def specify(
    kernel: Kernel, family: Family, data: Observations, fixed_mean: ArrayLike | None, reml: bool
) -> Specification:
    """From the arguments of `fit`. The approximation is chosen later."""
    data = _with_family_data(data, family)
    kernel = converted(kernel, data.x)
    kernel._checked(data.x)
    kernel = with_each(Nonstationary, Nonstationary._with_centres, kernel, data.x)
    mean = _fixed_mean(fixed_mean, kernel, data.x)
    form = mean, Approximation(0), reml, np.ones(len(data.grouping.levels))
    model = Specification(kernel, family._parameters(), data, *form)
    model = dataclasses.replace(model, noise_coefficients=np.zeros(len(data.noise_centre)))
    if data.noise_centre and not model.is_gaussian:
        raise ValueError(f"noise_covariates do not apply to the {type(family).__name__} family.")
    _check_design(kernel, data, mean)
    _check_groups(model)
    if data.y.ndim == 2 and not model.is_gaussian:
        raise ValueError("Only Gaussian data take replicates. Fit each column of y by itself.")
    return model


def _check_groups(model: Specification) -> None:
    outputs, grouping = model.design.outputs, model.data.grouping
    if model.has_groups and outputs and outputs.are_slopes:
        raise ValueError("A group's intercept has no slope, so Derivatives takes no groups.")
    for title, size in zip(grouping.titles, grouping.sizes, strict=True):
        if size == 1 and model.fixed_mean is None:
            raise ValueError(
                f"groups has only one level in factor {title}, whose effect cannot be told from "
                "the mean. Drop that factor."
            )


def _with_family_data(data: Observations, family: Family) -> Observations:
    family_data = known_of(family, data.y)
    if isinstance(family, Gaussian):
        return data._replace(known_noise=data.known_noise + family_data)
    if data.known_noise.any():
        raise ValueError(f"known_noise does not apply to the {type(family).__name__} family.")
    return data._replace(y=family._rounded(data.y), trials_or_limit=family_data)


def _fixed_mean(value: ArrayLike | None, kernel: Kernel, x: np.ndarray) -> FixedMean:
    outputs = kernel._outputs(x.shape[1])
    if value is None:
        has_only_slopes = outputs and outputs.are_slopes and x[:, -1].all()
        return 0.0 if has_only_slopes else None
    count = blocks_of(outputs)
    mean = checks.floats("fixed['mean']", value).ravel()
    if len(mean) not in (1, count):
        raise ValueError(f"fixed['mean'] must have {count} entries, but has {len(mean)}.")
    return mean.item() if len(mean) == 1 else mean.tolist()


def _check_design(kernel: Kernel, data: Observations, mean: FixedMean) -> None:
    outputs = kernel._outputs(data.x.shape[1])
    labels = data.coding.labels if any(data.coding.levels) else ()
    if blocks_of(outputs) == 1:
        matrix = Design.of(outputs, data.x, data.covariates, mean).matrix(data.x, data.covariates)
        return checks.independent_columns("covariates", matrix, mean is None, labels)
    if data.y.ndim == 2:
        raise ValueError(
            "With Coregional, y has shape (N,), and the last column of x numbers the outputs. "
            "jaxchol.long_form builds such rows from a table."
        )
    for i in range(blocks_of(outputs)):
        if not (rows := data.x[:, -1] == i).any():
            raise ValueError(
                f"Output {i} has no data: no row of x ends in {i}. Number the outputs from 0 "
                "without gaps, and give Coregional their count."
            )
        x, covariates = data.x[rows], data.covariates[rows]
        matrix = Design.of(None, x, covariates, None if mean is None else 0.0).matrix(x, covariates)
        checks.independent_columns(f"covariates, for output {i},", matrix, mean is None, labels)
    return None
