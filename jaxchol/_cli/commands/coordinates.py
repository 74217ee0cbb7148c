"""Open the table to fit, and settle which columns are its coordinates, and in what system."""

import argparse
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.arguments import UsageError
from jaxchol._cli.tables import layers, systems
from jaxchol._cli.tables.reading import read_table
from jaxchol._cli.tables.table import Table
from jaxchol._cli.tables.unpacking import Source, unpacked

_WORD = re.compile(r"[A-Z]?[a-zä]+|[A-ZÄ]+(?![a-zä])")
_NORTH = re.compile(r"lat(?!er)|breite|north|hoch")
_EAST = re.compile(r"longitude|(?<!a)lon|lng|l(ä|ae)nge|east|rechts")


def open_table(options: argparse.Namespace, others: list[str]) -> tuple[Table, Any]:
    """The table that has these columns too, and its system. Sets `coords` and `lonlat`."""
    _put_east_first(options)
    crs = systems.reference_system(options.crs, options.lonlat) if options.crs else None
    source = unpacked(options.table)
    if layers.is_layer(source):
        table, declared = _points(source, options)
        table.header.require(options.coords + others)
        crs = crs or declared
    elif options.coords:
        wanted = list(dict.fromkeys(options.coords + others))
        table = read_table(source, wanted, options.encoding, options.sheet, options.missing)
    else:
        raise UsageError(
            "--coords is required unless the table is a GIS file, as in "
            "`jaxchol fit wells.csv --coords east north --value depth -o model.npz`."
        )
    if crs is None or len(options.coords) < 2:
        return table, None
    in_degrees = systems.in_degrees(crs)
    if options.lonlat and not in_degrees:
        raise ValueError(f"{options.table} is in {crs.name}, not in degrees. Leave out --lonlat.")
    is_flat = options.anisotropic or options.separate_lengths or len(options.coords) != 2
    options.lonlat = in_degrees and not is_flat
    messages.note(f"The coordinates are in {crs.name}{', on the sphere' * options.lonlat}.")
    return table, crs


def _put_east_first(options: argparse.Namespace) -> None:
    if len(options.coords) < 2:
        return
    first, second = options.coords[:2]
    a, b = ({word.lower() for word in _WORD.findall(name)} for name in (first, second))
    # Only the words that differ can tell, as in latlon_x and latlon_y.
    if not (any(map(_NORTH.search, a - b)) and any(map(_EAST.search, b - a))):
        return
    if any(len(numbers) > 1 for _, numbers in options.fix):  # their order would be in doubt
        raise UsageError(
            f"give east first: write --coords {second} {first}, and list the numbers of "
            "--fix in that order."
        )
    options.coords = [second, first, *options.coords[2:]]
    messages.note(f"East comes first, so the order is taken as --coords {second} {first}.")


def _points(source: Source, options: argparse.Namespace) -> tuple[Table, Any]:
    """A layer with its geometry as the columns x, y and z, and the system of `options.coords`."""
    layer = layers.read_layer(source, "Point", options.layer, options.encoding)
    points = layer.coordinates()
    added = {
        f"geometry_{name}" if layer.contradicts(name, values) else name: values
        for name, values in zip("xyz", points.T, strict=True)
        if not np.isnan(values).all()
    }
    names = list(added)
    if not options.coords:
        options.coords = names[:2]
        messages.note(f"The points' coordinates are the columns {', '.join(names)}.")
        if len(names) == 3 and np.nanmin(points[:, 2]) < np.nanmax(points[:, 2]):
            messages.note(f"Heights are not used. To use them, pass --coords {' '.join(names)}.")
    table = layer.table(added)
    # Attributes that repeat the geometry, as lon and lat often do, share its system.
    chosen = [pd.to_numeric(table.column(name), "coerce") for name in options.coords[:2]]
    is_geometry = np.allclose(chosen, points.T[:2], equal_nan=True)
    return table, layer.crs() if is_geometry and not options.crs else None
