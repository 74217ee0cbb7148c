"""`jaxchol fit`: from a table of measurements to a model."""

import argparse
from typing import Any

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.arguments import SMOOTHNESS
from jaxchol._cli.commands import runtime
from jaxchol._cli.tables import dates, writing
from jaxchol._cli.tables.columns import Columns, complete_rows, stacked
from jaxchol._cli.tables.reading import read_table
from jaxchol._cli.tables.table import Table

_FEWEST_ROWS = 3
_LEVEL = 0.95
_MOST_OFFSET = 50
_SCORE_NAMES = {"log_score": "Log score", "brier": "Brier score"}


def run(options: argparse.Namespace) -> None:
    writing.check_outputs([options.output], [options.table, options.config])
    columns, values, rows = _measurements(options)
    split = _split(rows, options.holdout, options.seed) if options.holdout else None
    runtime.start()

    model = _fitted(columns, values, rows, options)
    report = [model.summary(names=columns.covariates or None)]
    if columns.lonlat:
        report.append("Lengths are in km.")
    if columns.time_is_dates:
        report.append("Time is in days.")
    if split:
        training, held_out = split
        trained = _fitted(columns, values, training, options)
        report += ["", _scores(trained, columns, values, held_out, options)]
    if options.output:
        with writing.replacing(options.output) as draft:
            model.save(draft, metadata=columns.to_metadata())
    print("\n".join(report))
    messages.note(f"Wrote {options.output}." if options.output else "To keep the model, pass -o.")


def _fitted(
    columns: Columns, values: dict[str, np.ndarray], rows: np.ndarray, options: argparse.Namespace
) -> Any:
    messages.note(f"Fitting {messages.counted(len(rows), 'row')}.")
    try:
        return jc.fit(
            _kernel(options),
            stacked(values, columns.axes, rows),
            values[columns.value][rows],
            k=options.k,
            covariates=stacked(values, columns.covariates, rows),
            family=_family(options, values, rows),
            offset=columns.offsets(values, rows),
            latent=options.latent and options.latent == "yes",
            known_noise=values[options.error_sd][rows] ** 2 if options.error_sd else None,
            progress=messages.is_watched(),
        )
    except ValueError as error:  # the library knows its arguments, not the columns
        roles = {"x": columns.axes, "y": [columns.value], "covariates": columns.covariates}
        key = "; ".join(f"{role}: {', '.join(names)}" for role, names in roles.items() if names)
        raise ValueError(f"{error} ({key})") from None


def _measurements(options: argparse.Namespace) -> tuple[Columns, dict[str, np.ndarray], np.ndarray]:
    """The columns' meanings, their values by name, and the rows that have them all."""
    roles = [*options.coords, *filter(None, [options.time, options.value, options.error_sd])]
    offset = options.offset or options.exposure
    others = [*filter(None, [offset, options.trials, options.limit]), *options.covariates]
    names = list(dict.fromkeys(roles + others))
    table = read_table(options.table, names, options.encoding, options.sheet)
    _refuse_repeats(table, roles)
    _refuse_repeats(table, [options.value, *options.covariates])
    for name in others:
        _refuse_repeats(table, [options.value, name])
    # One spelling for each column, so that a covariate can be told to be a coordinate.
    spelling = {table.header.position(name): name for name in reversed(names)}
    columns = Columns(
        coords=options.coords,
        value=options.value,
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
    rows = _usable_rows(table, values)
    _check_range(table, values, rows, options)
    return columns, values, rows


def _family(options: argparse.Namespace, values: dict[str, np.ndarray], rows: np.ndarray) -> Any:
    if options.trials:
        return jc.families.Binomial(values[options.trials][rows])
    if options.limit:
        return jc.families.Censored(values[options.limit][rows])
    return jc.families.Bernoulli("probit") if options.family == "probit" else options.family


def _check_range(
    table: Table, values: dict[str, np.ndarray], rows: np.ndarray, options: argparse.Namespace
) -> None:
    """Here, since the library knows rows and not lines."""
    if options.family == "gaussian":
        return
    from jaxchol._src.families.names import family_of  # it loads JAX

    family = family_of(_family(options, values, rows))
    for bad, rule, _ in family._rules(values[options.value][rows]):
        if bad.any():
            cell = table.cell(options.value, rows[bad.argmax()])
            raise ValueError(f"{cell} {rule} for --family {options.family}.")
    if options.offset and not family._is_additive:
        is_wild = np.abs(values[options.offset][rows]) > _MOST_OFFSET
        if is_wild.any():
            raise ValueError(
                f"{table.cell(options.offset, rows[is_wild.argmax()])} is too large for an offset, "
                "which is on the link scale. For effort or area, use --exposure."
            )


def _refuse_repeats(table: Table, names: list[str]) -> None:
    positions = [table.header.position(name) for name in names]
    for index, position in enumerate(positions):
        if position in positions[:index]:
            raise ValueError(f"column {names[index]!r} is given twice. Give each column one role.")


def _usable_rows(table: Table, values: dict[str, np.ndarray]) -> np.ndarray:
    complete = complete_rows(values)
    if not complete.all():
        gappy = ", ".join(repr(name) for name, column in values.items() if np.isnan(column).any())
        messages.warn(
            f"left out {(~complete).sum():,} of {messages.counted(len(complete), 'row')} for a "
            f"missing value in {gappy}: {table.lines_of(~complete)}."
        )
    if complete.sum() < _FEWEST_ROWS:
        raise ValueError(
            f"{table.header.source} has {messages.counted(complete.sum(), 'complete row')}, "
            f"but a fit needs at least {_FEWEST_ROWS}."
        )
    return np.flatnonzero(complete)


def _split(rows: np.ndarray, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    count = round(fraction * len(rows))
    if not 1 <= count <= len(rows) - _FEWEST_ROWS:
        raise ValueError(
            f"--holdout {fraction} holds out {count} of {len(rows)} rows. "
            f"It must take at least 1 and leave at least {_FEWEST_ROWS}."
        )
    shuffled = np.random.default_rng(seed).permutation(rows)
    return np.sort(shuffled[count:]), np.sort(shuffled[:count])


def _kernel(options: argparse.Namespace) -> Any:
    kernel: Any
    if options.kernel in SMOOTHNESS:
        kernel = jc.Matern(nu=SMOOTHNESS[options.kernel])
    elif options.kernel == "matern":
        kernel = jc.Matern(free_nu=True)
    else:
        kernel = jc.SquaredExponential()
    kernel = jc.Sphere(kernel) if options.lonlat else kernel
    return jc.SpaceTime(kernel) if options.time else kernel


def _scores(
    model: Any,
    columns: Columns,
    values: dict[str, np.ndarray],
    rows: np.ndarray,
    options: argparse.Namespace,
) -> str:
    prediction = model.predict(
        stacked(values, columns.axes, rows), covariates=stacked(values, columns.covariates, rows)
    )
    heading = f"Scores on {messages.counted(len(rows), 'held-out row')}, from a fit without them"
    y, offset = values[columns.value][rows], columns.offsets(values, rows)
    if options.family != "gaussian":
        known = {n: values[c][rows] for n in ("trials", "limit") if (c := getattr(options, n))}
        found = model.scores(prediction, y, offset, **known).items()
        return "\n".join(
            [heading, *(f"  {_SCORE_NAMES.get(n, n.upper()):<20}{v:.5g}" for n, v in found)]
        )
    noise = model.noise + (values[options.error_sd][rows] ** 2 if options.error_sd else 0.0)
    scores = jc.scores(prediction, y if offset is None else y - offset, noise=noise, level=_LEVEL)
    lines = [
        heading,
        f"  MAE                 {scores.mae:.5g}",
        f"  RMSE                {scores.rmse:.5g}",
        f"  CRPS                {scores.crps:.5g}",
        f"  {_LEVEL:.0%} interval score  {scores.interval_score:.5g}",
        f"  {_LEVEL:.0%} coverage        {scores.coverage:.3f}",
    ]
    return "\n".join(lines)
