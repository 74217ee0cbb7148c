"""The rows to fit: read from a table, and checked against the options."""

import argparse
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxchol._cli import messages
from jaxchol._cli.commands import coordinates, family, lognormal
from jaxchol._cli.tables import classes, dates
from jaxchol._cli.tables.columns import Columns, complete_rows
from jaxchol._cli.tables.table import Table

FEWEST_ROWS = 3


class Measurements(NamedTuple):
    columns: Columns
    values: dict[str, np.ndarray]  # by name, for every row of the table
    rows: np.ndarray  # those that have what a fit needs
    distribution: family.Distribution

    def columns_of(self, rows: np.ndarray) -> Columns:
        """What a model of these rows is saved with: it knows only the levels that occur in them."""
        levels = {
            name: [labels[i] for i in np.unique(self.values[name][rows]).astype(int)]
            for name, labels in self.columns.levels.items()
        }
        return replace(self.columns, levels=levels)


def read(options: argparse.Namespace) -> Measurements:
    roles = [*filter(None, [options.time, *options.value, options.error_sd])]
    offset = options.offset or options.exposure
    numeric = [*filter(None, [offset, options.trials, options.limit])]
    others = [*numeric, *options.covariates, *options.classes, *options.groups]
    table, crs = coordinates.open_table(options, roles + others)
    roles = options.coords + roles
    names = list(dict.fromkeys(roles + others))
    _refuse_repeats(table, roles)
    _refuse_repeats(table, [*options.value, *options.covariates])
    for name in others:
        _refuse_repeats(table, [*options.value, name])
    # One spelling for each column, so that a covariate can be told to be a coordinate.
    spelling = {table.header.position(name): name for name in reversed(names)}
    covariates, declared, groups, numeric = (
        [spelling[table.header.position(name)] for name in given]
        for given in (options.covariates, options.classes, options.groups, roles + numeric)
    )
    for name in declared:
        _refuse_repeats(table, [*dict.fromkeys(numeric), name])
    for name in groups:
        _refuse_repeats(table, [*dict.fromkeys(numeric + covariates + declared), name])
    _refuse_repeats(table, groups)
    texts = [
        c for c in covariates if c not in numeric and classes.holds_text(table, c, options.missing)
    ]
    columns = Columns(
        coords=options.coords,
        value=options.value[0],
        further_values=options.value[1:],
        lonlat=options.lonlat,
        time=options.time,
        time_is_dates=bool(options.time)
        and dates.holds_dates(table, options.time, options.missing),
        covariates=list(dict.fromkeys(covariates + declared)),
        missing=options.missing,
        offset=offset and spelling[table.header.position(offset)],
        is_exposure=bool(options.exposure),
        is_log=options.log,
        levels={
            name: classes.levels_of(table, name, options.missing)
            for name in texts + declared + groups
        },
        crs=crs,
        groups=groups,
    )
    found = columns.read(table, list(spelling.values())[::-1], options)
    found |= {name: found[spelling[table.header.position(name)]] for name in others}
    if options.log:
        found |= lognormal.logarithms(table, found, options)
    values = {name: numbers.values for name, numbers in found.items()}
    if options.error_sd:
        complaint = "is negative, but --error-sd takes standard deviations."
        table.flag(options.error_sd, values[options.error_sd] < 0, complaint)
    for name in options.value:
        table.flag(
            name,
            table.merged(name) & ~np.isnan(values[name]),
            "is merged with the cell above, so it could be one measurement or several. Unmerge it.",
        )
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
    data = Measurements(columns, values, _usable_rows(table, needed), distribution)
    for name, levels in data.columns_of(data.rows).levels.items():
        if name not in groups:
            classes.check_levels(name, levels, len(data.rows))
    if distribution.name == "gaussian" and not options.log:
        for name in options.value:
            lognormal.suggest(name, values[name][data.rows])
    return data


def _refuse_repeats(table: Table, names: list[str]) -> None:
    positions = [table.header.position(name) for name in names]
    for index, position in enumerate(positions):
        if position in positions[:index]:
            raise ValueError(f"column {names[index]!r} is given twice. Give each column one role.")


def _needed(values: dict[str, np.ndarray], measured: list[str]) -> dict[str, np.ndarray]:
    """The columns that a row must have. Of several measured ones, one is enough."""
    either = np.fmax.reduce([values[name] for name in measured])
    return {name: either if name in measured else column for name, column in values.items()}


def _usable_rows(table: Table, needed: dict[str, np.ndarray]) -> np.ndarray:
    complete = complete_rows(needed)
    if not complete.all():
        gappy = ", ".join(repr(name) for name, column in needed.items() if np.isnan(column).any())
        messages.warn(
            f"left out {(~complete).sum():,} of {messages.counted(len(complete), 'row')} for a "
            f"missing value in {gappy}: {table.lines_of(~complete)}."
        )
    if complete.sum() < FEWEST_ROWS:
        raise ValueError(
            f"{table.header.source} has {messages.counted(complete.sum(), 'complete row')}, "
            f"but a fit needs at least {FEWEST_ROWS}."
        )
    return np.flatnonzero(complete)
