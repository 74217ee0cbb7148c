"""`jaxchol fit`: from a table of measurements to a model."""

import argparse

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.commands import holdout, kernel, measurements
from jaxchol._cli.tables import writing
from jaxchol._cli.tables.columns import stacked
from jaxchol._src.inputs import files


def run(options: argparse.Namespace) -> None:
    writing.check_outputs([options.output], [options.table, options.config])
    data = measurements.read(options)
    columns = data.columns
    split = holdout.split(data, options) if options.holdout else None
    jc.setup()

    model = _fitted(data, data.rows, options)
    report = [model.summary(names=columns.covariates or None), *kernel.lengths(model, options)]
    if columns.further_values:
        report.append(f"Outputs: {', '.join(f'{i} is {n}' for i, n in enumerate(columns.values))}.")
    if columns.lonlat:
        report.append("Lengths are in km.")
    if columns.time_is_dates:
        report.append("Time is in days.")
    if split:
        trained = _fitted(data, split.training, options)
        report += ["", *holdout.report(trained, data, split, options)]
    if options.output:
        with files.replacing(options.output) as draft:
            model.save(draft, metadata=columns.to_metadata())
    show = messages.note if writing.is_standard_output(options.output) else print
    show("\n".join(report))
    messages.note(f"Wrote {options.output}." if options.output else "To keep the model, pass -o.")


def _fitted(
    data: measurements.Measurements, rows: np.ndarray, options: argparse.Namespace
) -> jc.Model:
    columns, values = data.columns, data.values
    messages.note(f"Fitting {messages.counted(len(rows), 'row')}.")
    cells = np.column_stack([values[name][rows] for name in columns.values])
    places, outputs = np.nonzero(~np.isnan(cells))
    rows = rows[places]
    try:
        return jc.fit(
            kernel.chosen(options),
            columns.points(values, rows, outputs),
            cells[places, outputs],
            k=options.k,
            covariates=stacked(values, columns.covariates, rows),
            family=data.distribution.family(rows),
            offset=columns.offsets(values, rows),
            latent=options.latent and options.latent == "yes",
            known_noise=values[options.error_sd][rows] ** 2 if options.error_sd else None,
            reml=options.reml,
            progress=messages.is_watched(),
        )
    except ValueError as error:  # the library knows its arguments, not the columns
        roles = {"x": columns.axes, "y": columns.values, "covariates": columns.covariates}
        key = "; ".join(f"{role}: {', '.join(names)}" for role, names in roles.items() if names)
        raise ValueError(f"{error} ({key})") from None
