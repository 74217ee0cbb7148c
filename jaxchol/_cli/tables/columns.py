"""What each column means to a model. It is saved with the model, for `predict` to read."""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables import classes, dates, suspects
from jaxchol._cli.tables.numbers import Numbers, read_numbers
from jaxchol._cli.tables.table import Table

# Saved models must open in every later release: a new layout gets a new key, and this one stays.
_METADATA_KEY = "command_line_v1"
# Far-off rows are wild up to this share. More places or times than that are a second survey.
_WILD_AXIS_SHARE, _WILD_SHARE = 0.1, 0.5
_NEW_LEVEL = "\ufdd0"  # Unicode keeps it out of documents, so no cell holds it


@dataclass(frozen=True)
class Columns:
    coords: list[str]
    value: str
    lonlat: bool
    time: str | None
    time_is_dates: bool  # then the model's time is in days since 1970-01-01 UTC
    covariates: list[str]
    missing: list[str]
    offset: str | None = None
    is_exposure: bool = False  # then the offset is that column's logarithm
    further_values: Sequence[str] = ()
    is_log: bool = False  # then the model's y is the natural logarithm of the values
    # Of the classes and the groups. Once read, such a column holds places in its list.
    levels: dict[str, list[str]] = field(default_factory=dict)
    crs: str | None = None  # of the first two coordinates, as WKT
    groups: Sequence[str] = ()
    in_degrees: bool = False  # the first two coordinates are longitude and latitude, flat or not

    @property
    def values(self) -> list[str]:
        return [self.value, *self.further_values]

    @property
    def axes(self) -> list[str]:
        """The columns of the model's x."""
        return self.coords + ([self.time] if self.time else [])

    @property
    def inputs(self) -> list[str]:
        """The columns that a prediction needs. A coordinate may be a covariate too."""
        return list(dict.fromkeys(filter(None, [*self.axes, *self.covariates, self.offset])))

    def arguments(
        self, values: dict[str, np.ndarray], rows: np.ndarray, output: int | np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The x of these rows, and their covariates and groups, for `fit` and `Model.predict`.

        With several values, the last column of x is `output`: one, or one a row.
        """

        def column(name: str) -> Any:
            cells = values[name][rows] if name in values else np.full(len(rows), -1)
            if name not in self.levels:
                return cells
            labels = np.array([*self.levels[name], _NEW_LEVEL], object)[cells.astype(int)]
            return pd.Categorical(labels)

        terms = {}
        for role, names in ("covariates", self.covariates), ("groups", self.groups):
            terms[role] = pd.DataFrame({name: column(name) for name in names}) if names else None
        numbers = [np.broadcast_to(output, len(rows))] if self.further_values else []
        return np.column_stack([*map(column, self.axes), *numbers]), terms

    def offsets(self, values: dict[str, np.ndarray], rows: np.ndarray) -> np.ndarray | None:
        if self.offset is None:
            return None
        return np.log(values[self.offset][rows]) if self.is_exposure else values[self.offset][rows]

    def to_metadata(self) -> dict[str, Any]:
        return {_METADATA_KEY: asdict(self)}

    @classmethod
    def from_metadata(cls, path: Path, metadata: dict[str, Any] | None) -> Self:
        try:
            saved = (metadata or {})[_METADATA_KEY]
            return cls(**{"in_degrees": saved["lonlat"]} | saved)
        except (KeyError, TypeError):
            raise ValueError(
                f"{path} does not name its columns: it was saved from Python, or by a newer "
                "jaxchol. Use jaxchol.load in Python, or fit again with `jaxchol fit`."
            ) from None

    def codes(self, options: argparse.Namespace) -> list[str]:
        """What marks a missing value."""
        return options.missing or self.missing

    def read(
        self, table: Table, names: list[str], options: argparse.Namespace
    ) -> dict[str, Numbers]:
        """The named columns of a table, as numbers. What is wrong joins the table's problems."""
        codes, is_fit = self.codes(options), options.command == "fit"
        # A far place or time tells little of the others, and Student's t expects outliers.
        swaying = self.covariates + self.values * (options.family != "student-t") if is_fit else []
        dated = [name for name in names if name == self.time and self.time_is_dates]
        undated = [name for name in names if name not in dated and name not in self.levels]
        found = read_numbers(table, undated, codes, options.decimal)
        for name in dated:
            days = dates.read_days(table, name, codes, options.date_order)
            found[name] = Numbers(days, table.column(name))
        for name, numbers in found.items():
            values = self._in_range(table, name, numbers)
            if suspects.is_meant(name, options):
                continue
            if name not in dated:
                values = suspects.flag_codes(table, name, values)
            share = _WILD_AXIS_SHARE if name in self.axes else _WILD_SHARE
            suspects.report_wild(table, name, values, share, name in swaying)
        for name in filter(self.levels.__contains__, names):
            is_optional = name in self.groups and not is_fit
            found[name] = classes.read_levels(table, name, codes, self.levels[name], is_optional)
            if is_fit and not suspects.is_meant(name, options):
                classes.flag_twins(table, name, found[name].values, self.levels[name])
        return found

    def _in_range(self, table: Table, name: str, numbers: Numbers) -> np.ndarray:
        """The values, without those that it flags for not suiting the column's role."""
        values, rules = numbers.values, {}
        if name in self.inputs:
            rules["is a limit, but only --value can be censored. Write a number."] = numbers.below
        if self.is_exposure and name == self.offset:
            rules["is not positive, as an exposure must be."] = values <= 0
        if self.in_degrees and name in self.coords[:2]:
            most = (360, 90)[self.coords.index(name)]
            advice = "The coordinates are taken as longitude, then latitude, in degrees."
            rules[f"lies beyond {most} degrees. {advice}"] = np.abs(values) > most
        for complaint, rows in rules.items():
            table.flag(name, rows, complaint)
            values = np.where(rows, np.nan, values)
        return values


def stacked(values: dict[str, np.ndarray], names: list[str], rows: np.ndarray) -> np.ndarray:
    """A matrix of the named columns at `rows`."""
    return np.column_stack([values[name][rows] for name in names])


def complete_rows(values: dict[str, np.ndarray]) -> np.ndarray:
    return ~np.any([np.isnan(column) for column in values.values()], axis=0)


def usable_rows(table: Table, values: dict[str, np.ndarray], fate: str) -> np.ndarray:
    """The places of the complete rows. A warning tells the `fate` of the others."""
    if (gaps := ~complete_rows(values)).any():
        gappy = ", ".join(repr(name) for name, column in values.items() if np.isnan(column).any())
        messages.warn(
            f"{fate} {gaps.sum():,} of {messages.counted(len(gaps), 'row')} for a missing value "
            f"in {gappy}: {table.lines_of(gaps)}."
        )
    return np.flatnonzero(~gaps)
