"""`jaxchol predict`: from a model to a table or raster of predictions, and a map."""

import contextlib
import importlib.util
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.arguments import is_raster
from jaxchol._cli.commands import lognormal, sites
from jaxchol._cli.tables import rasters, systems, writing
from jaxchol._cli.tables.columns import Columns
from jaxchol._cli.tables.table import Header, count_found
from jaxchol._src.families.predictive import moments, quantiles
from jaxchol._src.inputs import files

_SITES_PER_STEP = 2**16  # of the progress bar
_MOST_MARKED_POINTS = 5_000  # more would hide the map beneath them


def run(options: Namespace) -> None:
    inputs = [options.model, options.sites, options.mask]
    writing.check_outputs([options.output, options.plot], inputs)
    if is_raster(options.output):
        systems.require_libraries(f"writing {options.output}", "rioxarray")
    options.model.stat()  # a mistyped name need not wait for JAX
    jc.setup()
    model = jc.load(options.model)
    columns = Columns.from_metadata(options.model, model.metadata)
    crs = None  # a table of sites needs none, and so no library of the gis extra
    if options.crs or importlib.util.find_spec("pyproj"):
        crs = systems.reference_system(options.crs, columns.lonlat, columns.crs)
    x, east = np.asarray(model.x), columns.coords[0]
    if options.crs and not columns.crs and len(columns.coords) > 1:
        columns = replace(columns, in_degrees=systems.in_degrees(crs))
        systems.check_area(crs, x[:, :2], east, options)
    targets = sites.chosen(columns, x, crs, options)
    for name in columns.groups:
        if name not in targets.values:
            messages.note(
                f"The sites have no {name!r}, so they are predicted for a new level of it. That "
                f"widens the intervals. For a known level, pass --at '{name}=LABEL'."
            )
    places = _map_places(columns, targets) if options.plot else None
    plotted = Header("--value: the model", columns.values).position(options.value or columns.value)
    if is_raster(options.output):
        _check_ticks(targets.ticks, options)
        if crs is None:
            messages.note("Without --crs, as in --crs EPSG:28992, a GIS cannot place the raster.")
        elif list(targets.ticks) != columns.coords[:2]:
            messages.note("The grid is a section and not a map, so it has no coordinate system.")
            crs = None

    outputs = range(len(columns.values))
    results = [_predictions(model, columns, targets, i, options) for i in outputs]
    prefixes = [f"{name}_" for name in columns.values] if columns.further_values else [""]
    added = [prefix + result for prefix in prefixes for result in _result_names(columns)]
    table = np.hstack(results).T
    # The picture replaces an earlier one only once the other output has.
    with contextlib.ExitStack() as drafts:
        if options.plot:
            figure = _map(model, columns, plotted, places, results[plotted][targets.rows])
            figure.savefig(drafts.enter_context(files.replacing(options.plot)))
        if is_raster(options.output):
            layers, notes = dict(zip(added, table, strict=True)), _raster_notes(columns, options)
            rasters.write_raster(options.output, targets.ticks, layers, crs, notes)
        else:
            cells = [c[targets.rows] if options.mask else c for c in (*targets.cells, *table)]
            writing.write_csv(options.output, targets.names + _unused(added, targets.names), cells)
    for path in filter(None, [options.output, options.plot]):
        messages.note(f"Wrote {path}.")


def _result_names(columns: Columns) -> list[str]:
    return ["mean", "sd", "lower", "upper"] + ["median"] * columns.is_log


def _predictions(
    model: jc.Model, columns: Columns, targets: sites.Sites, output: int, options: Namespace
) -> np.ndarray:
    """A row of results for each site; NaN for those that are not predicted."""
    rows = targets.rows
    results = np.full((len(targets.cells[0]), len(_result_names(columns))), np.nan)
    messages.note(f"Predicting at {messages.counted(len(rows), 'site')}.")
    starts = range(0, len(rows), _SITES_PER_STEP)
    for start in tqdm(starts, unit=" steps", leave=False, disable=not messages.is_watched()):
        part = rows[start : start + _SITES_PER_STEP]
        x, terms = columns.arguments(targets.values, part, output)
        link = model.predict(x, **terms, k=options.k)
        if (offset := columns.offsets(targets.values, part)) is not None:
            link = link._replace(mean=link.mean + offset)
        if columns.is_log:
            noise = np.ravel(model.noise)[output]
            summaries = lognormal.results(link, noise, options.interval, options.level)
        else:
            summaries = _of_response(model, link, output, options)
        results[part] = np.column_stack(summaries)
    return results


def _of_response(
    model: jc.Model, link: jc.Prediction, output: int, options: Namespace
) -> list[np.ndarray]:
    """The mean, sd and bounds in the units of the values; for trials, as a proportion."""
    if isinstance(model.family, jc.families.Gaussian | jc.families.Censored):
        noise = np.ravel(model.noise)[output] if options.interval == "observation" else 0.0
        return [link.mean, np.sqrt(link.variance + noise), *link.interval(options.level, noise)]
    one, none = np.ones(()), np.zeros_like(link.variance)
    mean, between, within = moments(model.family, one, *link)
    if options.interval == "observation":
        tails = (1 - options.level) / 2, (1 + options.level) / 2
        ends = quantiles(model.family, one, link.mean, link.variance, tails)
        return [mean, np.sqrt(between + within), *ends]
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


def _check_ticks(ticks: dict[str, np.ndarray], options: Namespace) -> None:
    if len(ticks) != 2:
        raise ValueError(
            f"{options.output} holds a map of two coordinates, but the grid spans {len(ticks)}. "
            "Fix all but two with --at, or write CSV."
        )
    for name, along in ticks.items():
        if along[0] == along[-1]:
            raise ValueError(f"{name!r} is constant in the data, so the cells would have no size.")


def _raster_notes(columns: Columns, options: Namespace) -> dict[str, str]:
    """What a table would show in its columns, or the command in its options."""
    notes = {"title": ", ".join(columns.values), "interval": f"{options.interval}, {options.level}"}
    return notes | ({"at": ", ".join(map("=".join, options.at))} if options.at else {})


def _map_places(columns: Columns, targets: sites.Sites) -> pd.DataFrame:
    """The two coordinates to draw."""
    if len(rows := targets.rows) == 0:
        raise ValueError("--plot has nothing to draw: every row lacks a value.")
    places = pd.DataFrame({name: targets.values[name][rows] for name in columns.axes})
    axes = [c for c in columns.coords if len(columns.coords) == 2 or places[c].nunique() > 1]
    if len(axes) != 2:
        raise ValueError(
            f"--plot draws a map of two coordinates, but these sites vary in {len(axes)}. "
            "Leave out --plot, or fix further coordinates with --at."
        )
    if columns.time and places.drop_duplicates().duplicated(axes).any():
        raise ValueError(f"--plot would overlay a site's several times. Give one {columns.time!r}.")
    return places[axes]


def _map(model: jc.Model, columns: Columns, output: int, places: Any, results: np.ndarray) -> Any:
    from jaxchol import plot

    axes, points = list(places), places.to_numpy(copy=True)
    own = model.x[model.x[:, -1] == output] if columns.further_values else model.x
    data = own[:, [columns.coords.index(name) for name in axes]]
    if columns.in_degrees and axes[0] == columns.coords[0]:  # keep the seam off the map
        points[:, 0] = systems.unwrapped(points[:, 0])
        data[:, 0] = systems.near(data[:, 0], points[:, 0])
    title, *labels = map(messages.literal, [columns.values[output], *axes])
    if np.isinf(results[:, 1]).any():
        raise ValueError(
            "--plot cannot draw an observation's sd, which is infinite, as for Student's t with "
            "df up to 2. Plot --interval field, or leave out --plot to get the bounds."
        )
    prediction = jc.Prediction(results[:, 0], results[:, 1] ** 2)
    marked = data if len(data) <= _MOST_MARKED_POINTS else None
    style: dict = {"title": title, "lonlat": columns.lonlat, "log": columns.is_log}
    figure = plot.prediction_map(points, prediction, x=marked, labels=labels, **style)
    figure.axes[0].locator_params(axis="x", nbins=5)  # national-grid numbers are long
    return figure
