"""The places to predict at: the rows of a table, or a grid."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli import limits, messages
from jaxchol._cli.commands.mask import Mask
from jaxchol._cli.tables import layers, suspects, systems
from jaxchol._cli.tables.columns import Columns, stacked, usable_rows
from jaxchol._cli.tables.numbers import Numbers, with_decimal_points
from jaxchol._cli.tables.reading import read_table
from jaxchol._cli.tables.table import Header, Table
from jaxchol._cli.tables.unpacking import Source, unpacked


class Sites(NamedTuple):
    names: list[str]
    cells: list[np.ndarray]  # the columns that go into the output
    values: dict[str, np.ndarray]  # the model's inputs by name, NaN where missing
    ticks: dict[str, np.ndarray]  # of a grid, along each coordinate that it spans
    rows: np.ndarray  # those to predict


def chosen(columns: Columns, x: np.ndarray, crs: Any, options: argparse.Namespace) -> Sites:
    """Those of the options, for a model of the points `x`."""
    fixed = _fixed(columns, options)
    wanted = [name for name in columns.inputs if name not in fixed]
    if not wanted:
        raise ValueError("--at fixes every column, which leaves none for the sites or the grid.")
    if options.sites:
        sites = _from_table(columns, wanted, crs, options)
    else:
        sites = _on_grid(columns, wanted, x, crs, options)
    for name, numbers in fixed.items():
        sites.names.append(name)
        sites.cells.append(np.broadcast_to(numbers.plain, len(sites.cells[0])))
        sites.values[name] = np.broadcast_to(numbers.values, len(sites.cells[0]))
    east, plane = columns.coords[0], columns.coords[:2]
    if columns.in_degrees:  # a flat model, or a trend, knows a place by one of its longitudes
        sites.values[east] = systems.near(sites.values[east], x[:, 0])
    if options.sites and len(plane) == 2 and len(sites.rows):
        _check_near(stacked(sites.values, plane, sites.rows), x, columns, options)
    return sites


def _check_near(
    points: np.ndarray, x: np.ndarray, columns: Columns, options: argparse.Namespace
) -> None:
    """If all sites lie far from the data, the map would be flat: the systems must differ."""
    points, data = points.copy(), x[:, :2].copy()
    if columns.in_degrees:
        points[:, 0], data[:, 0] = systems.unwrapped(points[:, 0]), systems.unwrapped(data[:, 0])
        data[:, 0] += systems.near(data[:, 0].mean(), points[:, 0]) - data[:, 0].mean()
    gap = np.maximum(points.min(axis=0) - data, data - points.max(axis=0)).max(axis=1).min()
    if gap > np.ptp(data, axis=0).max() and not suspects.is_meant(columns.coords[0], options):
        raise ValueError(
            f"{options.sites or options.mask} lies far from the data: it has ({points[0, 0]:g}, "
            f"{points[0, 1]:g}), and the data ({data[0, 0]:g}, {data[0, 1]:g}). Check the order "
            "and the unit of the coordinates, and name the data's system with `fit --crs`. To "
            f"predict there all the same, pass --as-is {columns.coords[0]}."
        )


def _from_table(
    columns: Columns, wanted: list[str], crs: Any, options: argparse.Namespace
) -> Sites:
    source = unpacked(options.sites)
    if layers.is_layer(source):
        table = _points(source, columns.coords, wanted, crs, options)
        table.header.require(wanted)
    else:
        codes = columns.codes(options)
        table = read_table(source, wanted, options.encoding, options.sheet, codes)
    for name, _ in options.at:
        if table.header.matches(name):
            raise ValueError(f"{options.sites} has a column {name!r}, so --at cannot set it.")
    found = columns.read(table, [*wanted, *filter(table.header.matches, columns.groups)], options)
    table.stop_at_problems()
    values = {name: numbers.values for name, numbers in found.items()}
    rows = usable_rows(table, values, "no prediction for")
    return Sites(table.header.names, _carried(table, found), values, {}, rows)


def _points(
    source: Source, coords: list[str], wanted: list[str], crs: Any, options: argparse.Namespace
) -> Table:
    """A layer whose geometry gives the model's coordinates, unless only its attributes can."""
    layer = layers.read_layer(source, "Point", options.layer, options.encoding)
    attributes, plane = layer.table({}), coords[:2]
    if len(plane) < 2 or (crs is None and all(map(attributes.header.matches, plane))):
        return attributes
    shapes = systems.reprojected(layer.shapes, layer.crs(), crs, layer.source)
    points = layer._replace(shapes=shapes).coordinates()
    coordinates = dict(zip(plane, points.T, strict=False))
    for height in coords[2:3]:
        has_heights = not np.isnan(points[:, 2]).all()
        if has_heights and height in wanted and not attributes.header.matches(height):
            messages.note(f"The points' heights are taken as {height!r}.")
            coordinates[height] = points[:, 2]
    return layer.table(coordinates)


def _carried(table: Table, found: dict[str, Numbers]) -> list[np.ndarray]:
    """The table's cells for the output, which has decimal points throughout."""
    cells = [column.to_numpy(dtype=object) for _, column in table.cells.items()]
    commas_are_decimal = any(numbers.mark == "comma" for numbers in found.values())
    for name, numbers in found.items():
        cells[table.header.position(name)] = numbers.plain
    if commas_are_decimal or table.separator == ";":
        cells = [with_decimal_points(column, commas_are_decimal) for column in cells]
    return cells


def _on_grid(
    columns: Columns, wanted: list[str], x: np.ndarray, crs: Any, options: argparse.Namespace
) -> Sites:
    """A grid over the mask or the fitted points `x`; the first coordinate varies fastest."""
    for name in wanted:
        if name not in columns.coords:
            raise ValueError(
                f"the model needs {name!r}, which a grid lacks. Fix it with --at "
                f"'{name}=VALUE', or predict at a table of sites that has it."
            )
    spans = dict(zip(columns.coords, x.T, strict=False))
    if options.mask:
        if len(wanted) < 2 or wanted[:2] != columns.coords[:2]:
            raise ValueError("--mask needs a grid that spans the model's first two coordinates.")
        mask = Mask(options, crs, x)
        _check_near(mask.corners, x, columns, options)
        spans |= zip(wanted, mask.corners.T, strict=False)
    if columns.in_degrees:
        spans[columns.coords[0]] = systems.unwrapped(spans[columns.coords[0]])
    ticks = _ticks([spans[name] for name in wanted], options)
    points = [axis.ravel(order="F") for axis in np.meshgrid(*ticks, indexing="ij")]
    rows = np.arange(len(points[0]))
    if options.mask:
        rows = rows[mask.covers(np.column_stack(points[:2]))]
    values = dict(zip(wanted, points, strict=True))
    return Sites(wanted, points, values, dict(zip(wanted, ticks, strict=True)), rows)


def _ticks(spans: list[np.ndarray], options: argparse.Namespace) -> list[np.ndarray]:
    """The edges of cells are multiples of their size, so that different maps line up."""
    low, high = np.array([(span.min(), span.max()) for span in spans]).T
    counts, size = np.full(len(low), options.grid or 0.0), options.cell_size
    if size:
        first, last = np.floor(np.round(low / size, 6)), np.ceil(np.round(high / size, 6))
        counts = last - first
    if counts.min() < 2 or math.prod(counts.tolist()) > limits.GRID_POINTS:
        raise ValueError(
            f"the grid would have {' by '.join(f'{n:,.0f}' for n in counts)} points, but it needs "
            f"2 each way and at most {limits.GRID_POINTS:,} in all. Use at most "
            f"{int(limits.GRID_POINTS ** (1 / len(low)))} for --grid, or a --cell-size in the "
            f"coordinates' unit, in which the map is {' by '.join(f'{n:g}' for n in high - low)}."
        )
    if size:
        return [(np.arange(*ends) + 0.5) * size for ends in zip(first, last, strict=True)]
    return [np.linspace(*ends, options.grid) for ends in zip(low, high, strict=True)]


def _fixed(columns: Columns, options: argparse.Namespace) -> dict[str, Numbers]:
    """The values given with --at, read as a table of one row."""
    inputs = Header("--at: the model", [*columns.inputs, *columns.groups])
    given = {inputs.names[inputs.position(name)]: text for name, text in options.at}
    names = list(given)
    row = pd.DataFrame([given.values()], dtype=object)
    table = Table(Header("--at", names), row, np.ones(1, int), row_noun="")
    found = columns.read(table, names, options)
    table.stop_at_problems()
    for name in names:
        if np.isnan(found[name].values[0]):
            raise ValueError(f"{table.cell(name, 0)} is a missing value.")
    return {name: found[name] for name in names}
