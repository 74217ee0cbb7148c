"""`jaxchol predict`: from a model to a table or raster of predictions, and a map."""

import argparse
import contextlib
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.arguments import is_raster
from jaxchol._cli.commands import lognormal, sites
from jaxchol._cli.tables import rasters, systems, writing
from jaxchol._cli.tables.columns import Columns, complete_rows, stacked
from jaxchol._cli.tables.table import Header, count_found
from jaxchol._src.families.predictive import moments, quantiles
from jaxchol._src.inputs import files

_SITES_PER_STEP = 2**16  # of the progress bar
_MOST_MARKED_POINTS = 5_000  # more would hide the map beneath them


def run(options: argparse.Namespace) -> None:
    writing.check_outputs(
        [options.output, options.plot], [options.model, options.sites, options.mask]
    )
    if is_raster(options.output):
        systems.require_libraries(f"writing {options.output}", "rioxarray")
    options.model.stat()  # a mistyped name need not wait for JAX
    jc.setup()
    model = jc.load(options.model)
    columns = Columns.from_metadata(options.model, model.metadata)
    crs = None
    if is_raster(options.output) or options.mask:
        crs = systems.reference_system(options.crs, columns.lonlat, columns.crs)
    if options.sites:
        targets = sites.from_table(columns, options)
    else:
        targets = sites.on_grid(columns, np.asarray(model.x), crs, options)
    rows = np.flatnonzero(complete_rows(targets.values) & targets.inside)
    for name in columns.groups:
        if name not in targets.values:
            messages.note(
                f"The sites have no {name!r}, so they are predicted for a new level of it. That "
                f"widens the intervals. For a known level, pass --at '{name}=LABEL'."
            )
    map_axes = _map_axes(columns, targets, rows) if options.plot else []
    plotted = Header("--value: the model", columns.values).position(options.value or columns.value)
    if is_raster(options.output):
        ticks = _raster_ticks(targets, options)
        if crs is None:
            messages.note(
                "Without --crs, the raster has no coordinate system, so a GIS cannot place it. "
                "Pass one, as in --crs EPSG:28992."
            )

    outputs = range(len(columns.values))
    results = [_predictions(model, columns, targets, rows, i, options) for i in outputs]
    prefixes = [f"{name}_" for name in columns.values] if columns.further_values else [""]
    added = [prefix + result for prefix in prefixes for result in _result_names(columns)]
    # Both drafts are finished before either replaces an earlier output.
    with contextlib.ExitStack() as drafts:
        if options.plot:
            points = stacked(targets.values, map_axes, rows)
            figure = _map(model, columns, plotted, map_axes, points, results[plotted][rows])
            figure.savefig(drafts.enter_context(files.replacing(options.plot)))
        if is_raster(options.output):
            layers = dict(zip(added, np.hstack(results).T, strict=True))
            draft = drafts.enter_context(rasters.replacing(options.output))
            rasters.write_raster(draft, ticks, layers, crs, _raster_notes(columns, options))
        else:
            table = pd.concat([targets.cells, *map(pd.DataFrame, results)], axis=1)
            table = table.iloc[rows] if options.mask else table
            draft = options.output and drafts.enter_context(files.replacing(options.output))
            writing.write_csv(draft, targets.names + _unused(added, targets.names), table)
    for path in filter(None, [options.output, options.plot]):
        messages.note(f"Wrote {path}.")


def _result_names(columns: Columns) -> list[str]:
    return ["mean", "sd", "lower", "upper"] + ["median"] * columns.is_log


def _predictions(
    model: jc.Model,
    columns: Columns,
    targets: sites.Sites,
    rows: np.ndarray,
    output: int,
    options: argparse.Namespace,
) -> np.ndarray:
    """A row of results for each site; NaN outside `rows`."""
    results = np.full((len(targets.cells), len(_result_names(columns))), np.nan)
    messages.note(f"Predicting at {messages.counted(len(rows), 'site')}.")
    with tqdm(
        total=len(rows), unit=" sites", leave=False, disable=not messages.is_watched()
    ) as bar:
        for start in range(0, len(rows), _SITES_PER_STEP):
            part = rows[start : start + _SITES_PER_STEP]
            prediction = model.predict(
                columns.points(targets.values, part, output),
                covariates=columns.covariates_at(targets.values, part),
                groups=columns.groups_at(targets.values, part),
                k=options.k,
            )
            if (offset := columns.offsets(targets.values, part)) is not None:
                prediction = prediction._replace(mean=prediction.mean + offset)
            if columns.is_log:
                noise = np.ravel(model.noise)[output]
                summaries = lognormal.results(prediction, noise, options.interval, options.level)
            else:
                summaries = _of_response(model, prediction, output, options)
            results[part] = np.column_stack(summaries)
            bar.update(len(part))
    return results


def _of_response(
    model: jc.Model, link: jc.Prediction, output: int, options: argparse.Namespace
) -> list[np.ndarray]:
    """The mean, sd and bounds in the units of the values; for trials, as a proportion."""
    if isinstance(model.family, jc.families.Gaussian | jc.families.Censored):
        noise = np.ravel(model.noise)[output] if options.interval == "observation" else 0.0
        return [link.mean, np.sqrt(link.variance + noise), *link.interval(options.level, noise)]
    one, none = np.ones(()), np.zeros_like(link.variance)
    mean, between, within = moments(model.family, one, *link)
    if options.interval == "observation":
        tails = (1 - options.level) / 2, (1 + options.level) / 2
        return [
            mean,
            np.sqrt(between + within),
            *quantiles(model.family, one, link.mean, link.variance, tails),
        ]
    bounds = (moments(model.family, one, end, none)[0] for end in link.interval(options.level))
    return [mean, np.sqrt(between), *bounds]


def _unused(names: list[str], taken: list[str]) -> list[str]:
    if not count_found(names, taken):
        return names
    messages.note(
        f"The table already has one of the columns {', '.join(names)}, "
        "so the results get the prefix `predicted_`."
    )
    return _unused([f"predicted_{name}" for name in names], taken)


def _raster_ticks(targets: sites.Sites, options: argparse.Namespace) -> dict[str, np.ndarray]:
    ticks = targets.ticks or {}
    if len(ticks) != 2:
        raise ValueError(
            f"{options.output} holds a map of two coordinates, but the grid spans {len(ticks)}. "
            "Fix all but two with --at, or write CSV."
        )
    for name, along in ticks.items():
        if along[0] == along[-1]:
            raise ValueError(f"{name!r} is constant in the data, so the cells would have no size.")
    return ticks


def _raster_notes(columns: Columns, options: argparse.Namespace) -> dict[str, str]:
    """What a table would show in its columns, or the command in its options."""
    notes = {"title": ", ".join(columns.values), "interval": f"{options.interval}, {options.level}"}
    return notes | ({"at": ", ".join(map("=".join, options.at))} if options.at else {})


def _map_axes(columns: Columns, targets: sites.Sites, rows: np.ndarray) -> list[str]:
    if len(rows) == 0:
        raise ValueError("--plot has nothing to draw: every row lacks a value.")
    varying = [name for name in columns.coords if np.ptp(targets.values[name][rows]) > 0]
    axes = columns.coords if len(columns.coords) == 2 else varying
    if len(axes) != 2:
        raise ValueError(
            f"--plot draws a map of two coordinates, but these sites vary in {len(axes)}. "
            "Leave out --plot, or fix further coordinates with --at."
        )
    if columns.time and np.ptp(targets.values[columns.time][rows]) > 0:
        messages.warn(f"the sites differ in {columns.time!r}, so the map overlays several times.")
    return axes


def _map(
    model: jc.Model,
    columns: Columns,
    output: int,
    axes: list[str],
    points: Any,
    results: np.ndarray,
) -> Any:
    from jaxchol import plot

    own = model.x[model.x[:, -1] == output] if columns.further_values else model.x
    data = own[:, [columns.coords.index(name) for name in axes]]
    if columns.lonlat:  # mark the data in the longitude convention of the map
        points[:, 0] = systems.unwrapped(points[:, 0])
        west = (points[:, 0].min() + points[:, 0].max()) / 2 - 180
        data[:, 0] = (data[:, 0] - west) % 360 + west
    title, *labels = map(messages.literal, [columns.values[output], *axes])
    prediction = jc.Prediction(results[:, 0], results[:, 1] ** 2)
    marked = data if len(data) <= _MOST_MARKED_POINTS else None
    figure = plot.prediction_map(
        points,
        prediction,
        x=marked,
        labels=labels,
        title=title,
        lonlat=columns.lonlat,
        log=columns.is_log,
    )
    figure.axes[0].locator_params(axis="x", nbins=5)  # national-grid numbers are long
    return figure
