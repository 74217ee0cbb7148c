"""Read points and polygons from a GeoPackage, GeoJSON or shapefile."""

import json
import os
import posixpath
import re
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables import attributes, systems
from jaxchol._cli.tables.table import Header, Table, folded, refuse_shape
from jaxchol._cli.tables.unpacking import Source

_SIGNATURES = {".gpkg": rb"SQLite format 3\0", ".geojson": rb'(\xef\xbb\xbf)?\s*\{\s*"'}


class Layer(NamedTuple):
    source: str
    shapes: np.ndarray  # shapely's, or None for a feature without one
    declared: str | None  # its coordinate system
    attributes: list[tuple[str, np.ndarray]]  # names, which may repeat, and cells

    def crs(self) -> Any:
        import shapely

        return systems.of_layer(self.source, self.declared, shapely.total_bounds(self.shapes))

    def coordinates(self) -> np.ndarray:
        """Of points: x, y and z, shape (N, 3), NaN where there is none."""
        import shapely

        found, rows = shapely.get_coordinates(self.shapes, include_z=True, return_index=True)
        if (repeats := np.flatnonzero(np.diff(rows) == 0)).size:
            raise ValueError(
                f"{self.source}, feature {rows[repeats[0]] + 1} has several points. Split it into "
                "single points in your GIS."
            )
        points = np.full((len(self.shapes), 3), np.nan)
        points[rows] = found
        return points

    def contradicts(self, name: str, values: np.ndarray) -> bool:
        """Whether an attribute of that name holds other values."""
        twins = (cells for own, cells in self.attributes if folded(own) == folded(name))
        return not all(np.array_equal(pd.to_numeric(c, "coerce"), values, True) for c in twins)

    def table(self, coordinates: Mapping[str, np.ndarray]) -> Table:
        """These columns, and then the attributes. One that contradicts them gets a prefix."""
        columns = [(name, _cells(values)) for name, values in coordinates.items()]
        placed = {folded(name): values for name, values in coordinates.items()}
        for name, cells in self.attributes:
            if folded(name) not in placed:
                columns.append((name, cells))
            elif self.contradicts(name, placed[folded(name)]):
                columns.append((f"original_{name}", cells))
        frame = pd.DataFrame({i: cells for i, (_, cells) in enumerate(columns)}, dtype=object)
        header = Header(self.source, [name for name, _ in columns])
        return Table(header, frame, np.arange(len(frame)) + 1, row_noun="feature")


def is_layer(source: Source) -> bool:
    return any(name.suffix in attributes.READERS for name in _by_format(source))


def read_layer(source: Source, kind: str, name: str | None, encoding: str | None = None) -> Layer:
    """The layer of that `name`, or the only one whose `kind` is "Point" or "Polygon"."""
    path = source.path
    if not is_layer(source):
        raise ValueError(
            f"{path} is not a GeoPackage, GeoJSON file or shapefile. Export it as one."
        )
    systems.require_libraries(f"reading {path}", "pyogrio", "shapely", "pyproj")
    import pyogrio
    import shapely

    folder = (scratch := tempfile.TemporaryDirectory()).name
    try:
        with scratch:
            copies = {Path(folder, name): data for name, data in _by_format(source).items()}
            for copy, data in copies.items():
                copy.parent.mkdir(exist_ok=True)
                copy.write_bytes(data)
            layers = [
                (title, str(shape), copy)
                for copy in copies
                if copy.suffix in attributes.READERS
                for title, shape in pyogrio.list_layers(copy)
                if shape is not None
            ]
            title, _, copy = _chosen(path, layers, kind, name)
            fields = attributes.READERS[copy.suffix](copy, title, encoding)
            about, _, wkb, _ = pyogrio.raw.read(copy, layer=title, columns=[])
        shapes = shapely.from_wkb(wkb, on_invalid="fix")
        if len(fields) != len(shapes):
            raise EOFError(
                f'only {len(shapes):,} of its {len(fields):,} features say "type": "Feature"'
            )
    except UnicodeError:
        raise ValueError(f"{path} has text in an unknown encoding. Pass --encoding.") from None
    # pyogrio's errors are RuntimeErrors.
    except (RuntimeError, shapely.errors.ShapelyError, *attributes.DAMAGE) as error:
        cause = re.sub(re.escape(folder) + r".\d+.", "", str(error).partition(";")[0])
        raise ValueError(
            f"{path} is not a whole GeoPackage, GeoJSON file, or shapefile with its .shx and "
            f".dbf: {cause.rstrip('.')}. Export it again."
        ) from None
    refuse_shape(str(path), *fields.shape)
    parts = shapely.get_parts(shapely.get_parts(shapes))
    if (kinds := {part.geom_type for part in parts if not part.is_empty}) != {kind}:
        raise ValueError(
            f"{path} must hold {kind.lower()}s alone, but layer {title!r} has "
            f"{' and '.join(f'{k.lower()}s' for k in sorted(kinds)) or 'no valid shapes'}. "
            f"Convert it in your GIS, or export only the {kind.lower()}s."
        )
    columns = [(str(name), _cells(cells.to_numpy())) for name, cells in fields.items()]
    return Layer(str(path), shapes, about["crs"], columns)


def _by_format(source: Source) -> dict[Path, bytes]:
    """The files, under names that GDAL can open and whose suffixes give their formats."""
    files = {}
    for name, data in source.files.items():
        stem, suffix = posixpath.splitext(name)
        if len(source.files) == 1:  # beside other files, JSON is more often their description
            suffix = next((s for s, start in _SIGNATURES.items() if re.match(start, data)), suffix)
        # A folder for each stem keeps a shapefile's parts together, and all within the copy.
        own = re.sub(r'[!\\:?*"<>|]', "_", posixpath.basename(stem) + suffix.lower())
        files[Path(str(zlib.crc32(os.fsencode(stem))), own)] = data
    return files


def _chosen(
    path: Path, layers: list[tuple[str, str, Path]], kind: str, name: str | None
) -> tuple[str, str, Path]:
    """Each layer is its name, its type of geometry and its file."""
    if name is not None:
        suitable = [layers[i] for i in Header("", [layer[0] for layer in layers]).matches(name)]
    else:
        suitable = [row for row in layers if len(layers) == 1 or re.search(f"{kind}|Unk", row[1])]
    if len(suitable) != 1:
        listed = messages.first_few((f"{title!r} ({shape})" for title, shape, _ in layers), 100)
        raise ValueError(
            f"{path} has {messages.counted(len(layers), 'layer')}: {listed or 'none with shapes'}. "
            f"Name one of {kind.lower()}s with --layer."
        )
    if name is None and len(layers) > 1:
        messages.note(f"{path}: reading {suitable[0][0]!r}, its only layer of {kind.lower()}s.")
    return suitable[0]


def _cells(field: np.ndarray) -> np.ndarray:
    """Numbers stay numbers, as in a workbook, so that no decimal mark is in doubt."""
    spellings: dict = {bool: int, bytes: bytes.hex, list: json.dumps, dict: json.dumps}
    cells = [spellings[type(c)](c) if type(c) in spellings else c for c in field.tolist()]
    return np.where(pd.isna(field), "", np.array(cells, dtype=object))
