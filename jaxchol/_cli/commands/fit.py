"""`jaxchol fit`: from a table of measurements to a model."""

import argparse
from typing import Any

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.arguments import SMOOTHNESS
from jaxchol._cli.commands import family, holdout, runtime
from jaxchol._cli.tables import dates, writing
from jaxchol._cli.tables.columns import Columns, complete_rows, stacked
from jaxchol._cli.tables.reading import read_table
from jaxchol._cli.tables.table import Table


def run(options: argparse.Namespace) -> None:
    writing.check_outputs([options.output], [options.table, options.config])
    columns, values, rows = _measurements(options)
    split = holdout.split(rows, options.holdout, options.seed) if options.holdout else None
    runtime.start()

    model = _fitted(columns, values, rows, options)
    report = [model.summary(names=columns.covariates or None)]
    if columns.further_values:
        report.append(f"Outputs: {', '.join(f'{i} is {n}' for i, n in enumerate(columns.values))}.")
    if columns.lonlat:
        report.append("Lengths are in km.")
    if columns.time_is_dates:
        report.append("Time is in days.")
    if split:
        training, held_out = split
        trained = _fitted(columns, values, training, options)
        report += ["", *holdout.report(trained, columns, values, held_out, options)]
    if options.output:
        with writing.replacing(options.output) as draft:
            model.save(draft, metadata=columns.to_metadata())
    print("\n".join(report))
    messages.note(f"Wrote {options.output}." if options.output else "To keep the model, pass -o.")


def _fitted(
    columns: Columns, values: dict[str, np.ndarray], rows: np.ndarray, options: argparse.Namespace
) -> Any:
    messages.note(f"Fitting {messages.counted(len(rows), 'row')}.")
    cells = np.column_stack([values[name][rows] for name in columns.values])
    places, outputs = np.nonzero(~np.isnan(cells))
    rows = rows[places]
    try:
        return jc.fit(
            _kernel(options),
            columns.points(values, rows, outputs),
            cells[places, outputs],
            k=options.k,
            covariates=stacked(values, columns.covariates, rows),
            family=family.chosen(options, values, rows),
            offset=columns.offsets(values, rows),
            latent=options.latent and options.latent == "yes",
            known_noise=values[options.error_sd][rows] ** 2 if options.error_sd else None,
            progress=messages.is_watched(),
        )
    except ValueError as error:  # the library knows its arguments, not the columns
        roles = {"x": columns.axes, "y": columns.values, "covariates": columns.covariates}
        key = "; ".join(f"{role}: {', '.join(names)}" for role, names in roles.items() if names)
        raise ValueError(f"{error} ({key})") from None


def _measurements(options: argparse.Namespace) -> tuple[Columns, dict[str, np.ndarray], np.ndarray]:
    """The columns' meanings, their values by name, and the rows that have them all."""
    roles = [*options.coords, *filter(None, [options.time, *options.value, options.error_sd])]
    offset = options.offset or options.exposure
    others = [*filter(None, [offset, options.trials, options.limit]), *options.covariates]
    names = list(dict.fromkeys(roles + others))
    table = read_table(options.table, names, options.encoding, options.sheet)
    _refuse_repeats(table, roles)
    _refuse_repeats(table, [*options.value, *options.covariates])
    for name in others:
        _refuse_repeats(table, [*options.value, name])
    # One spelling for each column, so that a covariate can be told to be a coordinate.
    spelling = {table.header.position(name): name for name in reversed(names)}
    columns = Columns(
        coords=options.coords,
        value=options.value[0],
        further_values=options.value[1:],
        lonlat=options.lonlat,
        time=options.time,
        time_is_dates=bool(options.time)
        and dates.holds_dates(table, options.time, options.missing),
        covariates=[spelling[table.header.position(name)] for name in options.covariates],
        missing=options.missing,
        offset=offset and spelling[table.header.position(offset)],
        is_exposure=bool(options.exposure),
    )
    found = columns.read(table, list(spelling.values())[::-1], options)
    values = {name: numbers.values for name, numbers in found.items()}
    if options.error_sd and (negative := values[options.error_sd] < 0).any():
        cell = table.cell(options.error_sd, int(np.argmax(negative)))
        raise ValueError(f"{cell} is negative, but --error-sd takes standard deviations.")
    values |= {name: values[spelling[table.header.position(name)]] for name in others}
    rows = _usable_rows(table, values, options.value)
    family.check_range(table, values, rows, options)
    return columns, values, rows


def _refuse_repeats(table: Table, names: list[str]) -> None:
    positions = [table.header.position(name) for name in names]
    for index, position in enumerate(positions):
        if position in positions[:index]:
            raise ValueError(f"column {names[index]!r} is given twice. Give each column one role.")


def _usable_rows(table: Table, values: dict[str, np.ndarray], measured: list[str]) -> np.ndarray:
    """Of several measured columns, one is enough."""
    for name in measured[len(measured) == 1 :]:
        if np.isnan(values[name]).all():
            raise ValueError(f"{table.header.source}: column {name!r} has no values.")
    either = np.fmax.reduce([values[name] for name in measured])
    values = {name: either if name in measured else column for name, column in values.items()}
    complete = complete_rows(values)
    if not complete.all():
        gappy = ", ".join(repr(name) for name, column in values.items() if np.isnan(column).any())
        messages.warn(
            f"left out {(~complete).sum():,} of {messages.counted(len(complete), 'row')} for a "
            f"missing value in {gappy}: {table.lines_of(~complete)}."
        )
    if complete.sum() < holdout.FEWEST_ROWS:
        raise ValueError(
            f"{table.header.source} has {messages.counted(complete.sum(), 'complete row')}, "
            f"but a fit needs at least {holdout.FEWEST_ROWS}."
        )
    return np.flatnonzero(complete)


def _kernel(options: argparse.Namespace) -> Any:
    kernel: Any
    if options.kernel in SMOOTHNESS:
        kernel = jc.Matern(nu=SMOOTHNESS[options.kernel])
    elif options.kernel == "matern":
        kernel = jc.Matern(free_nu=True)
    else:
        kernel = jc.SquaredExponential()
    kernel = jc.Sphere(kernel) if options.lonlat else kernel
    kernel = jc.SpaceTime(kernel) if options.time else kernel
    return jc.Coregional(kernel, len(options.value)) if len(options.value) > 1 else kernel
