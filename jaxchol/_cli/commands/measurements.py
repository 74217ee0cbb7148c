"""The rows to fit: read from a table, and checked against the options."""

import argparse
import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxchol._cli import messages
from jaxchol._cli.commands import coordinates, family, lognormal
from jaxchol._cli.tables import classes, dates, systems
from jaxchol._cli.tables.columns import Columns, complete_rows, stacked, usable_rows
from jaxchol._cli.tables.table import Table

FEWEST_ROWS = 3
_ROW = re.compile(r"\[.*?\]|(?<!\w)'.*?'|\brow (\d+)")  # but not within a label
_NUMERIC_ROLES = ("coords", "time", "value", "error_sd", "offset", "exposure", "trials", "limit")
_ROLES = (*_NUMERIC_ROLES, "covariates", "classes", "groups")
# The earlier roles that a column may have beside a later one: a coordinate can be a covariate too.
_MAY_ALSO_BE = {"classes": {"covariates"}} | dict.fromkeys(
    ["offset", "exposure", "trials", "limit", "covariates"], set(_NUMERIC_ROLES) - {"value"}
)


class Measurements(NamedTuple):
    columns: Columns
    values: dict[str, np.ndarray]  # by name, for every row of the table
    rows: np.ndarray  # those that have what a fit needs
    distribution: family.Distribution
    lines: np.ndarray  # of every row, in the file
    noun: str  # what those count

    def columns_of(self, rows: np.ndarray) -> Columns:
        """What a model of these rows is saved with: it knows only the levels that occur in them."""
        seen = {name: np.unique(self.values[name][rows]) for name in self.columns.levels}
        levels = {name: [self.columns.levels[name][int(i)] for i in seen[name]] for name in seen}
        return replace(self.columns, levels=levels)

    def observed(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values in these rows, in the order of a fit: each one's row, output and number."""
        cells = stacked(self.values, self.columns.values, rows)
        places, outputs = np.nonzero(~np.isnan(cells))
        return rows[places], outputs, cells[places, outputs]

    def with_lines(self, message: str, rows: np.ndarray) -> str:
        """What the library says of a fit to these rows, with the file's lines for its rows."""
        lines = self.lines[self.observed(rows)[0]]
        return _ROW.sub(lambda m: f"{self.noun} {lines[int(m[1])]}" if m[1] else m[0], message)


def read(options: argparse.Namespace) -> Measurements:
    given = [name for role in _ROLES for name in _names(options, role) if role != "coords"]
    table, crs = coordinates.open_table(options, given)
    names = _settle_names(table, options)
    numeric = {name for role in _NUMERIC_ROLES for name in _names(options, role)}
    codes, covariates = options.missing, options.covariates
    texts = [c for c in covariates if c not in numeric and classes.holds_text(table, c, codes)]
    levelled = texts + options.classes + options.groups
    columns = Columns(
        coords=options.coords,
        value=options.value[0],
        further_values=options.value[1:],
        lonlat=options.lonlat,
        time=options.time,
        time_is_dates=bool(options.time) and dates.holds_dates(table, options.time, codes),
        covariates=list(dict.fromkeys(covariates + options.classes)),
        missing=codes,
        offset=options.offset or options.exposure,
        is_exposure=bool(options.exposure),
        is_log=options.log,
        levels={name: classes.levels_of(table, name, codes) for name in levelled},
        crs=crs and crs.to_wkt(),
        in_degrees=options.lonlat or systems.in_degrees(crs),
        groups=options.groups,
    )
    found = columns.read(table, names, options)
    if options.log:
        found |= lognormal.logarithms(table, found, options)
    values = {name: numbers.values for name, numbers in found.items()}
    if options.error_sd:
        complaint = "is negative, but --error-sd takes standard deviations."
        table.flag(options.error_sd, values[options.error_sd] < 0, complaint)
    for name in options.value:
        complaint = "is merged with the cell above: is it one measurement or several? Unmerge it."
        table.flag(name, table.merged(name) & ~np.isnan(values[name]), complaint)
    distribution = family.chosen(table, found, options)
    needed = _needed(values, options.value)
    if options.limit and options.limit not in columns.inputs:  # <0.5 needs no limit beside it
        needed[options.limit] = distribution.known["limit"]
    family.flag_range(table, distribution, values, complete_rows(needed), options)
    table.stop_at_problems()
    if distribution.name == "censored":
        family.check_censoring(distribution, values[columns.value], complete_rows(needed), options)
    for name in options.value[len(options.value) == 1 :]:
        if np.isnan(values[name]).all():
            raise ValueError(f"{table.header.source}: column {name!r} has no values.")
    rows, east = usable_rows(table, needed, "left out"), options.coords[0]
    if len(rows) < FEWEST_ROWS:
        raise ValueError(
            f"{table.header.source} has {messages.counted(len(rows), 'complete row')}, but a fit "
            f"needs at least {FEWEST_ROWS}."
        )
    if crs:
        systems.check_area(crs, stacked(values, options.coords[:2], rows), east, options)
    if columns.in_degrees and not columns.lonlat:  # on a flat map, the seam would cut the region
        values[east][rows] = systems.unwrapped(values[east][rows])
    data = Measurements(columns, values, rows, distribution, table.lines, table.row_noun)
    for name, levels in data.columns_of(rows).levels.items():
        if name not in options.groups:
            classes.check_levels(name, levels, len(rows))
    if distribution.name == "gaussian" and not options.log:
        for name in options.value:
            lognormal.suggest(name, values[name][rows])
    return data


def _names(options: argparse.Namespace, role: str) -> list[str]:
    given = getattr(options, role) or []
    return given if isinstance(given, list) else [given]


def _settle_names(table: Table, options: argparse.Namespace) -> list[str]:
    """Give each column one spelling in the options, and refuse roles that clash. Lists them all."""
    spellings: dict[int, str] = {}
    roles: dict[str, list[str]] = defaultdict(list)
    for role in _ROLES:
        own = [spellings.setdefault(table.header.position(n), n) for n in _names(options, role)]
        if own:
            setattr(options, role, own if isinstance(getattr(options, role), list) else own[0])
        for name in own:
            if set(roles[name]) - _MAY_ALSO_BE.get(role, set()):
                raise ValueError(f"column {name!r} is given twice. Give each column one role.")
            roles[name].append(role)
    return list(roles)


def _needed(values: dict[str, np.ndarray], measured: list[str]) -> dict[str, np.ndarray]:
    """The columns that a row must have. Of several measured ones, one is enough."""
    either = np.fmax.reduce([values[name] for name in measured])
    return {name: either if name in measured else column for name, column in values.items()}
