"""Read points and polygons from a GeoPackage, GeoJSON or shapefile."""

import json
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables import attributes, systems
from jaxchol._cli.tables.table import Header, Table, folded, refuse_shape
from jaxchol._cli.tables.unpacking import SHAPEFILE_PARTS, Source

_SIGNATURES = {".gpkg": rb"SQLite format 3\0", ".geojson": rb'(\xef\xbb\xbf)?\s*\{\s*"'}
_COMPANIONS = (*SHAPEFILE_PARTS[1:], ".gpkg-wal")
_SEGMENTS = 1000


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
    return bool(_layer_files(source))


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

    try:
        with tempfile.TemporaryDirectory() as folder:
            layers = [
                (title, str(shape), copy)
                for copy in _copies(source, folder)
                for title, shape in pyogrio.list_layers(copy)
                if shape is not None
            ]
            title, _, copy = _chosen(path, layers, kind, name)
            fields = attributes.READERS[copy.suffix](copy, title, encoding)
            about, _, wkb, _ = pyogrio.raw.read(copy, layer=title, columns=[])
        shapes = shapely.from_wkb(wkb, on_invalid="fix")
        if fields.shape != (0, 0) and len(fields) != len(shapes):
            raise EOFError(f"{len(shapes):,} of its {len(fields):,} features can be read")
    except UnicodeError:
        raise ValueError(f"{path} has text in an unknown encoding. Pass --encoding.") from None
    # pyogrio's errors are RuntimeErrors.
    except (RuntimeError, shapely.errors.ShapelyError, *attributes.DAMAGE) as error:
        cause = re.sub(r"[^\s']*" + Path(folder).name + r".\d+.", "", str(error).partition(";")[0])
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


def in_system(layer: Layer, crs: Any) -> Layer:
    """The layer in the model's system. Heights stay as they are."""
    import pyproj
    import shapely

    own = layer.crs()
    if own is None or crs is None:
        lacking = "the model" if crs is None else layer.source
        messages.warn(
            f"{lacking} has no coordinate system, so x and y in {layer.source} are taken to be the "
            f"model's first two coordinates.{' If they are not, fit with --crs.' * (crs is None)}"
        )
        return layer
    if crs.equals(own, ignore_axis_order=True):
        return layer
    messages.note(f"Reprojecting {layer.source} from {own.name} to {crs.name}.")
    step = np.ptp(shapely.get_coordinates(layer.shapes), axis=0).max() / _SEGMENTS
    shapes = shapely.segmentize(layer.shapes, step) if step else layer.shapes.copy()
    points = shapely.get_coordinates(shapes, include_z=True)
    try:
        transformer = pyproj.Transformer.from_crs(own, crs, always_xy=True)
        points[:, 0], points[:, 1] = transformer.transform(
            points[:, 0], points[:, 1], errcheck=True
        )
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"{layer.source} cannot be reprojected to {crs.name} ({error}). Check its coordinate "
            "system, and clip it to the region of the data."
        ) from None
    if crs.is_geographic and not own.is_geographic:
        points[:, 0] = systems.unwrapped(points[:, 0])
    shapes = shapely.set_coordinates(shapes, points)
    rings = shapely.get_rings(shapely.get_parts(shapes)) if crs.is_geographic else []
    if any(np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])).max() > 180 for ring in rings):
        raise ValueError(
            f"{layer.source} goes round a pole or half the globe. Reproject it to {crs.name} in "
            "your GIS, split at 180 degrees."
        )
    return layer._replace(shapes=shapes)


def _layer_files(source: Source) -> dict[str, str]:
    """The format of each file that holds layers, by its content or else by its name."""
    formats = {}
    for name, data in source.files.items():
        suffix = PurePosixPath(name).suffix.lower()
        # Beside other files, JSON is more often their description.
        if len(source.files) == 1:
            suffix = next((s for s, start in _SIGNATURES.items() if re.match(start, data)), suffix)
        formats[name] = suffix
    return {name: suffix for name, suffix in formats.items() if suffix in attributes.READERS}


def _copies(source: Source, folder: str) -> list[Path]:
    """Those files with their parts, each in its own folder, and with a name that GDAL can open."""
    copies: list[Path] = []
    for name, suffix in _layer_files(source).items():
        stem = re.sub(r'[!\\:?*"<>|]', "_", PurePosixPath(name).stem)
        copies.append(copy := Path(folder, str(len(copies)), stem + suffix))
        copy.parent.mkdir()
        copy.write_bytes(source.files[name])
        for other, data in source.files.items():
            base, ending = os.path.splitext(other)
            if base == os.path.splitext(name)[0] and ending.lower() in _COMPANIONS:
                copy.with_suffix(ending.lower()).write_bytes(data)
    return copies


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
    spellings = {bool: int, bytes: bytes.hex, list: json.dumps, dict: json.dumps}
    cells = [spellings[type(c)](c) if type(c) in spellings else c for c in field.tolist()]
    return np.where(pd.isna(field), "", np.array(cells, dtype=object))
