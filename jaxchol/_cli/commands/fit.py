"""`jaxchol fit`: from a table of measurements to a model."""

import argparse
import contextlib

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.commands import holdout, kernel, measurements
from jaxchol._cli.commands.measurements import Measurements
from jaxchol._cli.tables import writing
from jaxchol._cli.tables.columns import stacked
from jaxchol._cli.tables.suspects import is_meant
from jaxchol._src.inputs import files

_MOST_TRIAL_ROWS = 2_000
_MOST_ELONGATION = 10  # beyond it, two coordinates are unlikely to share a unit
_LEAST_GAIN, _LEAST_RATIO = 20, 3  # in AIC and between lengths, for each to get its own


def run(options: argparse.Namespace) -> None:
    writing.check_outputs([options.output, options.plot], [options.table, options.config])
    data = measurements.read(options)
    if options.plot and data.distribution.name == "censored":
        raise ValueError(
            "--plot cannot check values below a detection limit, which have no residuals. "
            "Use --holdout."
        )
    columns = data.columns
    split = holdout.split(data, options) if options.holdout else None
    jc.setup()

    messages.note(f"Fitting {messages.counted(len(data.rows), 'row')}.")
    model = _with_suitable_lengths(data, options)
    estimates, *notes = model.summary().split("\nNote: ")
    report = [estimates, *(f"Note: {data.with_lines(note, data.rows)}" for note in notes)]
    report += kernel.lengths(model, options)
    if columns.further_values:
        report.append(f"Outputs: {', '.join(f'{i} is {n}' for i, n in enumerate(columns.values))}.")
    if columns.is_log:
        report.append("Estimates are on the natural log scale, but scores and predictions are not.")
    if columns.lonlat:
        report.append("Lengths are in km.")
    if columns.time_is_dates:
        report.append("Time is in days.")
    if split:
        messages.note(f"Fitting {messages.counted(len(split.training), 'row')} for --holdout.")
        trained = _fitted(data, split.training, options)
        report += ["", *holdout.report(trained, data, split, options)]
    if options.output:
        with files.replacing(options.output) as draft:
            model.save(draft, metadata=data.columns_of(data.rows).to_metadata())
    show = messages.note if writing.is_standard_output(options.output) else print
    show(messages.printable("\n".join(report)))
    messages.note(f"Wrote {options.output}." if options.output else "To keep the model, pass -o.")
    if options.plot:
        _draw_checks(model, data, options)


def _draw_checks(model: jc.Model, data: Measurements, options: argparse.Namespace) -> None:
    from jaxchol import plot

    value = f"log({data.columns.value})" if options.log else data.columns.value
    title, *labels = map(messages.literal, [value, *data.columns.axes])
    with files.replacing(options.plot) as draft:
        plot.diagnostics(model, labels=labels, title=title).savefig(draft)
    messages.note(f"Wrote {options.plot}.")


def _with_suitable_lengths(data: Measurements, options: argparse.Namespace) -> jc.Model:
    """Where the coordinates may be unlike, as depth is to easting, try a length for each.

    If that fits far better, it sets `options.separate_lengths`.
    """
    x = stacked(data.values, options.coords, data.rows)
    extents = np.ptp(np.quantile(x, [0.05, 0.95], axis=0), axis=0)  # without any wild row
    is_settled = options.lonlat or options.anisotropic or options.separate_lengths
    is_settled = is_settled or options.one_length or "lengthscale" in dict(options.fix)
    is_plane = len(extents) < 3 and extents.max() <= _MOST_ELONGATION * extents.min()
    if is_settled or is_plane or (extents > 0).sum() < 2:
        return _fitted(data, data.rows, options)
    messages.note("Checking whether one length suits every coordinate.")
    # A part of the region, unlike a random sample, keeps the spacing of the rows.
    scaled = (x - np.median(x, axis=0)) / np.where(extents > 0, extents, 1)
    part = data.rows[np.sort(np.argsort(np.linalg.norm(scaled, axis=1))[:_MOST_TRIAL_ROWS])]
    separate = argparse.Namespace(**vars(options) | {"separate_lengths": True})
    for rows in part, data.rows:
        with contextlib.suppress(ValueError):  # as when a covariate is constant in that part
            one, each = _fitted(data, rows, options), _fitted(data, rows, separate)
            lengths, gain = kernel.spatial(each).lengthscale[extents > 0], one.aic - each.aic
            if gain > _LEAST_GAIN and lengths.max() > _LEAST_RATIO * lengths.min():
                options.separate_lengths = True
                messages.note(
                    f"Each coordinate gets its own length, which lowers the AIC of {len(rows):,} "
                    f"rows by {gain:.0f}. To keep one length, pass --one-length."
                )
            if len(rows) == len(data.rows):
                return each if options.separate_lengths else one
            break
    return _fitted(data, data.rows, options)


def _fitted(data: Measurements, chosen: np.ndarray, options: argparse.Namespace) -> jc.Model:
    columns, values = data.columns, data.values
    rows, outputs, y = data.observed(chosen)
    x, terms = columns.arguments(values, rows, outputs)
    family = data.distribution.family(rows)
    try:
        return jc.fit(
            kernel.chosen(options),
            x,
            y,
            k=options.k,
            **terms,
            shared=options.shared,
            family=family,
            offset=columns.offsets(values, rows),
            latent=options.latent and options.latent == "yes",
            known_noise=values[options.error_sd][rows] ** 2 if options.error_sd else None,
            fixed=kernel.fixed(options, family),
            trust_offset=bool(options.exposure) or is_meant(options.offset or "", options),
            reml=options.reml,
            progress=messages.is_watched(),
        )
    except ValueError as error:  # the library knows its arguments, not the columns
        roles = {"x": columns.axes, "y": columns.values, "covariates": columns.covariates}
        key = "; ".join(f"{role}: {', '.join(names)}" for role, names in roles.items() if names)
        text = str(error).replace("pass its logarithm", "pass it as --exposure")
        text = text.replace("trust_offset=True", f"--as-is {options.offset}")
        raise ValueError(f"{data.with_lines(text, chosen)} ({key})") from None
