"""The data of a fitted model."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxchol._src.families.additive import Gaussian
from jaxchol._src.families.base import Family
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.inputs.names import Names, names_of

_FAR_OFFSET = 20  # a factor of 500 million


class NewRows(NamedTuple):
    """What is known of new observations, as in `Observations`."""

    known_noise: np.ndarray
    offset: np.ndarray
    trials_or_limit: np.ndarray
    noise_covariates: ArrayLike = None

    def known_to(self, family: Family) -> np.ndarray:
        """The family's field of data."""
        return self.known_noise if isinstance(family, Gaussian) else self.trials_or_limit


class Observations(NamedTuple):
    """Copies in float64, which later changes to the caller's arrays do not reach."""

    x: np.ndarray  # (N, D)
    y: np.ndarray  # (N,) or (N, r)
    covariates: np.ndarray  # (N, q), where q may be 0
    known_noise: np.ndarray  # () or (N,)
    x_names: Names
    coding: Coding  # of the user's covariates as those columns
    offset: np.ndarray = np.zeros(())  # () or (N,), on the link scale
    trials_or_limit: np.ndarray = np.zeros(())  # () or (N,), for a family that has them
    groups: np.ndarray | None = None  # (N, g): the numbers of the rows' levels
    grouping: Grouping = Grouping()
    noise_covariates: ArrayLike = None  # (N, s), less `noise_centre`
    noise_coding: Coding = Coding()
    noise_centre: tuple[float, ...] = ()  # their means in the fit

    @classmethod
    def checked(
        cls,
        x: ArrayLike,
        y: ArrayLike,
        covariates: ArrayLike | None,
        known_noise: ArrayLike | None,
        offset: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "Observations":
        sites = checks.sites(checks.floats("x", x, np.float64))
        coding, grouping = Coding.of(covariates), Grouping.of(groups)
        return cls(
            sites,
            checks.per_row("y", y, len(sites), np.float64),
            coding.encode(covariates, len(sites)),
            checks.noise(0.0 if known_noise is None else known_noise, sites, "known_noise"),
            names_of(x),
            coding,
            checks.each_or_all("offset", 0.0 if offset is None else offset, len(sites), np.float64),
            groups=None if groups is None else grouping.encode(groups, len(sites)),
            grouping=grouping,
        )

    def with_noise_covariates(self, table: ArrayLike | None) -> "Observations":
        if table is None:
            return self
        with _named_as_noise():
            data = self._replace(noise_coding=Coding.of(table))
            columns = data.noise_coding.encode(table, len(self.x))
            centre = columns.mean(axis=0)
            checks.independent_columns("covariates", np.insert(columns - centre, 0, 1, 1), True)
        return data._replace(noise_covariates=columns - centre, noise_centre=tuple(centre.tolist()))

    def extended(
        self, x: ArrayLike, y: ArrayLike, covariates: ArrayLike, groups: ArrayLike, new: NewRows
    ) -> "Observations":
        """With further rows at the checked points x."""
        y = checks.per_row("y", y, len(x), np.float64)
        if y.shape[1:] != self.y.shape[1:]:
            wanted = (len(x), *self.y.shape[1:])
            raise ValueError(f"y must have shape {wanted}, as in the fit, but has shape {y.shape}.")
        coding, new_columns = self.coding.extended(covariates)
        old = np.insert(self.covariates, new_columns, 0, axis=1)

        def joined(old: np.ndarray, more: np.ndarray) -> np.ndarray:
            if old.ndim or more.ndim or old != more:
                return np.append(np.broadcast_to(old, len(self.x)), np.broadcast_to(more, len(x)))
            return old

        of_noise = self.noise_covariates, new.noise_covariates
        return self._with_groups(groups, len(x))._replace(
            noise_covariates=np.vstack(of_noise) if self.noise_centre else None,
            x=np.concatenate([self.x, x]),
            y=np.concatenate([self.y, y]),
            covariates=np.concatenate([old, coding.encode(covariates, len(x))]),
            coding=coding,
            known_noise=joined(self.known_noise, new.known_noise),
            offset=joined(self.offset, new.offset),
            trials_or_limit=joined(self.trials_or_limit, new.trials_or_limit),
        )

    def _with_groups(self, labels: ArrayLike | None, n: int) -> "Observations":
        if labels is None and self.groups is None:
            return self
        if labels is None:
            raise ValueError(
                "groups is missing: the model was fitted with them. Pass the new rows'."
            )
        grouping = self.grouping.extended(labels)
        added = np.subtract(grouping.sizes, self.grouping.sizes)
        old = self.groups + (added.cumsum() - added).astype(np.int32)
        return self._replace(groups=np.vstack([old, grouping.encode(labels, n)]), grouping=grouping)

    def at(self, rows: np.ndarray) -> "Observations":
        fields: ArrayLike = self
        return Observations(*(a[rows] if getattr(a, "ndim", 0) else a for a in fields))

    def without_empty_levels(self) -> "Observations":
        if self.groups is None:
            return self
        kept, groups = np.unique(self.groups, return_inverse=True)
        groups = groups.reshape(self.groups.shape).astype(np.int32)
        return self._replace(groups=groups, grouping=self.grouping.only(kept))

    def new_rows(self, family: Family, n: int, **arguments: ArrayLike | None) -> NewRows:
        """From the arguments offset, known_noise, trials, limit and any noise_covariates.

        One number carries over from the fit.
        """
        of_noise = None
        if "noise_covariates" in arguments:
            table = arguments.pop("noise_covariates")
            with _named_as_noise():
                of_noise = self.noise_coding.encode(table, n) - self.noise_centre
        for name, value in arguments.items():
            if value is not None and name not in ("offset", family._known):
                raise ValueError(f"{name} does not apply to the {type(family).__name__} family.")

        def carried(name: str, fitted: np.ndarray) -> np.ndarray:
            if arguments[name] is None and fitted.ndim:
                raise ValueError(
                    f"{name} is missing: each row of the fit had its own. Pass it for the new "
                    f"ones too{', or 0 for a unit of exposure' * (name == 'offset')}."
                )
            value = fitted if arguments[name] is None else arguments[name]
            return checks.each_or_all(name, value, n, np.float64)

        trials_or_limit = self.trials_or_limit
        if family._known in ("trials", "limit"):
            trials_or_limit = family._rounded(carried(family._known, trials_or_limit))
        offset = carried("offset", self.offset)
        if not family._is_additive and offset.max() > self.offset.max() + _FAR_OFFSET:
            raise ValueError(
                f"offset reaches {offset.max():g}, where the fit's reached {self.offset.max():g}. "
                "It is added on the link scale: for an effort or an area, pass its logarithm."
            )
        known_noise = self.new_known_noise(arguments["known_noise"], np.zeros(n))
        return NewRows(known_noise, offset, trials_or_limit, of_noise)

    def new_known_noise(self, known_noise: ArrayLike | None, rows: ArrayLike) -> np.ndarray:
        if known_noise is None and self.known_noise.any():
            raise ValueError(
                "The model was fitted with known_noise, so a new observation has its own too. "
                "Pass its variance as known_noise, or 0."
            )
        return checks.noise(0.0 if known_noise is None else known_noise, rows, "known_noise")


@contextlib.contextmanager
def _named_as_noise() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace("covariates", "noise_covariates")) from None
