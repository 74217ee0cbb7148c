"""The places to predict at: the rows of a table, or a grid."""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli import limits, messages
from jaxchol._cli.tables.columns import Columns, complete_rows
from jaxchol._cli.tables.numbers import Numbers, with_decimal_points
from jaxchol._cli.tables.reading import read_table
from jaxchol._cli.tables.table import Header, Table


class Sites(NamedTuple):
    names: list[str]
    cells: pd.DataFrame  # what goes into the output, with columns labelled by position
    values: dict[str, np.ndarray]  # the model's inputs by name, NaN where missing
    ticks: dict[str, np.ndarray] | None = None  # of a grid, along each coordinate that it spans


def from_table(columns: Columns, options: argparse.Namespace) -> Sites:
    fixed = _fixed(columns, options)
    wanted = [name for name in columns.inputs if name not in fixed.values]
    if not wanted:
        raise ValueError("--at fixes every column, which leaves nothing to read from the table.")
    table = read_table(
        options.sites, wanted, options.encoding, options.sheet, columns.codes(options)
    )
    for name in fixed.names:
        if table.header.matches(name):
            raise ValueError(f"{options.sites} has a column {name!r}, so --at cannot set it.")
    found = columns.read(table, wanted, options)
    table.stop_at_problems()
    values = {name: numbers.values for name, numbers in found.items()}
    if (incomplete := ~complete_rows(values)).any():
        messages.warn(
            f"no prediction for {incomplete.sum():,} of {messages.counted(len(incomplete), 'row')} "
            f"for a missing value: {table.lines_of(incomplete)}."
        )
    return _joined(Sites(table.header.names, _carried(table, found), values), fixed)


def _carried(table: Table, found: dict[str, Numbers]) -> pd.DataFrame:
    """The table's cells for the output, which has decimal points throughout."""
    cells = [column.to_numpy(dtype=object) for _, column in table.cells.items()]
    commas_are_decimal = any(numbers.mark == "," for numbers in found.values())
    for name, numbers in found.items():
        cells[table.header.position(name)] = numbers.plain
    if commas_are_decimal or table.separator == ";":
        cells = [with_decimal_points(column, commas_are_decimal) for column in cells]
    return pd.DataFrame(dict(enumerate(cells)), dtype=object)


def on_grid(columns: Columns, x: np.ndarray, options: argparse.Namespace) -> Sites:
    """A grid over the range of the fitted points `x`; the first coordinate varies fastest."""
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
    if options.grid ** len(names) > limits.GRID_POINTS:
        raise ValueError(
            f"--grid {options.grid} along {len(names)} coordinates is over the limit of "
            f"{limits.GRID_POINTS:,} points. Use at most "
            f"{int(limits.GRID_POINTS ** (1 / len(names)))}."
        )
    ticks = []
    for name in names:
        index = columns.coords.index(name)
        data = unwrapped(x[:, index]) if columns.lonlat and index == 0 else x[:, index]
        ticks.append(np.linspace(data.min(), data.max(), options.grid))
    points = [axis.ravel(order="F") for axis in np.meshgrid(*ticks, indexing="ij")]
    grid = Sites(
        names, pd.DataFrame(dict(enumerate(points))), dict(zip(names, points, strict=True))
    )
    return _joined(grid, fixed)._replace(ticks=dict(zip(names, ticks, strict=True)))


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Regional data that straddle the seam, moved to the convention that has its seam elsewhere."""
    conventions = [longitudes % 360, (longitudes + 180) % 360 - 180]
    narrowest = min(conventions, key=np.ptp)
    return narrowest if np.ptp(narrowest) < 180 < np.ptp(longitudes) else longitudes


def _fixed(columns: Columns, options: argparse.Namespace) -> Sites:
    """The values given with --at, as a table of one row."""
    inputs = Header("--at: the model", columns.inputs)
    given = {columns.inputs[inputs.position(name)]: text for name, text in options.at}
    names = list(given)
    table = Table(Header("--at", names), pd.DataFrame([given.values()], dtype=object), lines=None)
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
