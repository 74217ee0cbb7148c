"""The places to predict at: the rows of a table, or a grid."""

import argparse
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli import limits, messages
from jaxchol._cli.commands.mask import Mask
from jaxchol._cli.tables import layers, systems
from jaxchol._cli.tables.columns import Columns, complete_rows
from jaxchol._cli.tables.numbers import Numbers, with_decimal_points
from jaxchol._cli.tables.reading import read_table
from jaxchol._cli.tables.table import Header, Table
from jaxchol._cli.tables.unpacking import Source, unpacked


class Sites(NamedTuple):
    names: list[str]
    cells: pd.DataFrame  # what goes into the output, with columns labelled by position
    values: dict[str, np.ndarray]  # the model's inputs by name, NaN where missing
    ticks: dict[str, np.ndarray] | None = None  # of a grid, along each coordinate that it spans
    inside: np.ndarray | np.bool_ = np.True_  # which sites lie in the mask


def from_table(columns: Columns, options: argparse.Namespace) -> Sites:
    fixed = _fixed(columns, options)
    wanted = [name for name in columns.inputs if name not in fixed.values]
    if not wanted:
        raise ValueError("--at fixes every column, which leaves nothing to read from the table.")
    source = unpacked(options.sites)
    if layers.is_layer(source):
        table = _points(source, columns, wanted, options)
        table.header.require(wanted)
    else:
        codes = columns.codes(options)
        table = read_table(source, wanted, options.encoding, options.sheet, codes)
    for name in fixed.names:
        if table.header.matches(name):
            raise ValueError(f"{options.sites} has a column {name!r}, so --at cannot set it.")
    found = columns.read(table, [*wanted, *filter(table.header.matches, columns.groups)], options)
    table.stop_at_problems()
    values = {name: numbers.values for name, numbers in found.items()}
    if (incomplete := ~complete_rows(values)).any():
        messages.warn(
            f"no prediction for {incomplete.sum():,} of {messages.counted(len(incomplete), 'row')} "
            f"with a missing value: {table.lines_of(incomplete)}."
        )
    return _joined(Sites(table.header.names, _carried(table, found), values), fixed)


def _points(
    source: Source, columns: Columns, wanted: list[str], options: argparse.Namespace
) -> Table:
    """A layer whose geometry gives the model's coordinates, unless only its attributes can."""
    layer = layers.read_layer(source, "Point", options.layer, options.encoding)
    crs = systems.reference_system(None, columns.lonlat, columns.crs)
    attributes, plane = layer.table({}), columns.coords[:2]
    if len(plane) < 2 or (crs is None and all(map(attributes.header.matches, plane))):
        return attributes
    points = layers.in_system(layer, crs).coordinates()
    coordinates = dict(zip(plane, points.T, strict=False))
    for height in columns.coords[2:3]:
        has_heights = not np.isnan(points[:, 2]).all()
        if has_heights and height in wanted and not attributes.header.matches(height):
            messages.note(f"The points' heights are taken as {height!r}.")
            coordinates[height] = points[:, 2]
    return layer.table(coordinates)


def _carried(table: Table, found: dict[str, Numbers]) -> pd.DataFrame:
    """The table's cells for the output, which has decimal points throughout."""
    cells = [column.to_numpy(dtype=object) for _, column in table.cells.items()]
    commas_are_decimal = any(numbers.mark == "comma" for numbers in found.values())
    for name, numbers in found.items():
        cells[table.header.position(name)] = numbers.plain
    if commas_are_decimal or table.separator == ";":
        cells = [with_decimal_points(column, commas_are_decimal) for column in cells]
    return pd.DataFrame(dict(enumerate(cells)), dtype=object)


def on_grid(columns: Columns, x: np.ndarray, crs: Any, options: argparse.Namespace) -> Sites:
    """A grid over the mask or the fitted points `x`; the first coordinate varies fastest."""
    fixed = _fixed(columns, options)
    for name in columns.inputs:
        if name not in columns.coords and name not in fixed.values:
            raise ValueError(
                f"the model needs {name!r}, which a grid lacks. Fix it with --at "
                f"'{name}=VALUE', or predict at a table of sites that has it."
            )
    names = [name for name in columns.coords if name not in fixed.values]
    if not names:
        raise ValueError("--at fixes every coordinate, which leaves nothing for --grid to span.")
    spans = dict(zip(columns.coords, x.T, strict=False))
    if options.mask:
        if len(names) < 2 or names[:2] != columns.coords[:2]:
            raise ValueError("--mask needs a grid that spans the model's first two coordinates.")
        mask = Mask(options, crs, columns.lonlat)
        mask.check_near(x[:, :2])
        spans |= zip(names, mask.corners.T, strict=False)
    if columns.lonlat:
        spans[columns.coords[0]] = systems.unwrapped(spans[columns.coords[0]])
    low, high = np.array([(spans[name].min(), spans[name].max()) for name in names]).T
    ticks = (
        _spaced(low, high, options.grid) if options.grid else _cells(low, high, options.cell_size)
    )
    points = [axis.ravel(order="F") for axis in np.meshgrid(*ticks, indexing="ij")]
    grid = Sites(
        names, pd.DataFrame(dict(enumerate(points))), dict(zip(names, points, strict=True))
    )
    inside = mask.covers(np.column_stack(points[:2])) if options.mask else np.True_
    return _joined(grid, fixed)._replace(ticks=dict(zip(names, ticks, strict=True)), inside=inside)


def _spaced(low: np.ndarray, high: np.ndarray, count: int) -> list[np.ndarray]:
    if count ** len(low) > limits.GRID_POINTS:
        raise ValueError(
            f"--grid {count} along {len(low)} coordinates is over the limit of "
            f"{limits.GRID_POINTS:,} points. Use at most "
            f"{int(limits.GRID_POINTS ** (1 / len(low)))}."
        )
    return [np.linspace(*ends, count) for ends in zip(low, high, strict=True)]


def _cells(low: np.ndarray, high: np.ndarray, size: float) -> list[np.ndarray]:
    """Centres of cells whose edges are multiples of `size`, so that different maps line up."""
    first, last = np.floor(np.round(low / size, 6)), np.ceil(np.round(high / size, 6))
    counts = last - first
    if counts.min() < 2 or math.prod(counts.tolist()) > limits.GRID_POINTS:
        raise ValueError(
            f"--cell-size {size:g} gives {' by '.join(f'{n:,.0f}' for n in counts)} cells, but a "
            f"grid needs 2 each way and at most {limits.GRID_POINTS:,} in all. The size is in the "
            f"coordinates' unit, in which the map is {' by '.join(f'{n:g}' for n in high - low)}."
        )
    return [(np.arange(*ends) + 0.5) * size for ends in zip(first, last, strict=True)]


def _fixed(columns: Columns, options: argparse.Namespace) -> Sites:
    """The values given with --at, as a table of one row."""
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
    cells = pd.DataFrame([[found[name].plain[0] for name in names]], dtype=object)
    return Sites(names, cells, {name: found[name].values for name in names})


def _joined(sites: Sites, fixed: Sites) -> Sites:
    rows = np.zeros(len(sites.cells), dtype=int)
    repeated = fixed.cells.iloc[rows].reset_index(drop=True)
    return Sites(
        sites.names + fixed.names,
        pd.concat([sites.cells, repeated], axis=1, ignore_index=True),
        sites.values | {name: value[rows] for name, value in fixed.values.items()},
    )
