"""Read points and polygons from a GeoPackage, GeoJSON or shapefile, through GDAL."""

import contextlib
import json
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables import systems
from jaxchol._cli.tables.table import Header, Table, folded, refuse_shape

_SUFFIXES = (".gpkg", ".geojson", ".shp")
_SIGNATURES = re.compile(rb'SQLite format 3\0|\0\0\x27\x0a|(\xef\xbb\xbf)?\s*\{\s*"')
_SHAPEFILE = b"\0\0\x27\x0a"
_SEGMENTS = 1000  # along a boundary's extent, since straight edges bend when they are reprojected


class Layer(NamedTuple):
    source: str
    shapes: np.ndarray  # shapely's, or None for a feature without one
    crs: Any  # None if unknown
    attributes: dict[str, np.ndarray]  # cells, as in a `Table`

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
        twins = Header("", list(self.attributes)).matches(name)
        cells = list(self.attributes.values())
        return not all(
            np.array_equal(pd.to_numeric(cells[i], errors="coerce"), values, True) for i in twins
        )

    def table(self, coordinates: Mapping[str, np.ndarray]) -> Table:
        """These columns, and then the attributes. One that contradicts them gets a prefix."""
        columns = {name: _cells(values) for name, values in coordinates.items()}
        for name, cells in self.attributes.items():
            twins = [c for c in coordinates if folded(c) == folded(name)]
            if twins and not self.contradicts(name, coordinates[twins[0]]):
                continue
            while folded(name) in map(folded, coordinates) or name in columns:
                name = f"original_{name}"
            columns[name] = cells
        frame = pd.DataFrame(dict(enumerate(columns.values())), dtype=object)
        numbers = np.arange(len(frame)) + 1
        return Table(Header(self.source, list(columns)), frame, numbers, row_noun="feature")


def is_layer(path: Path) -> bool:
    if not path.is_file():  # a look into a pipe would use up its start
        return False
    with path.open("rb") as file:
        start = file.read(256)
    return bool(
        _SIGNATURES.match(start) or path.suffix.lower() in (*_SUFFIXES, ".dbf") or _zipped(path)
    )


def read_layer(path: Path, kind: str, name: str | None, encoding: str | None = None) -> Layer:
    """The layer of that `name`, or the only one whose `kind` is "Point" or "Polygon"."""
    systems.require_libraries(f"reading {path}", "pyogrio", "shapely", "pyproj")
    import pyogrio
    import shapely

    _check_file(path)
    members = [f"/vsizip/{{{path.absolute()}}}/{member}" for member in _zipped(path)]
    try:
        layers = [
            (title, str(shape), source)
            for source in members or [str(path.absolute())]
            for title, shape in pyogrio.list_layers(source)
            if shape is not None
        ]
        title, source = _chosen(path, layers, kind, name)
        about, _, wkb, fields = pyogrio.raw.read(
            source, layer=title, encoding=encoding, datetime_as_string=True
        )
        shapes = shapely.from_wkb(wkb, on_invalid="fix")
    except UnicodeError:
        raise ValueError(f"{path} has text in an unknown encoding. Pass --encoding.") from None
    except (RuntimeError, shapely.errors.ShapelyError) as error:  # pyogrio's are RuntimeErrors
        raise ValueError(
            f"{path} is not a whole GeoPackage, GeoJSON file in UTF-8, or shapefile with its .shx "
            f"and .dbf. Export it again. GDAL says: {str(error).partition(';')[0]}"
        ) from None
    refuse_shape(str(path), len(shapes), len(fields))
    if (lost := _features_in_json(path) - len(shapes)) > 0:
        raise ValueError(
            f'{path} has {messages.counted(lost, "feature")} without "type": "Feature", which '
            "would be skipped. Correct the file, or export it again."
        )
    present = shapes[~(shapely.is_missing(shapes) | shapely.is_empty(shapes))]
    kinds = {part.geom_type for part in shapely.get_parts(shapely.get_parts(present))}
    if kinds != {kind}:
        raise ValueError(
            f"{path} must hold {kind.lower()}s alone, but layer {title!r} has "
            f"{' and '.join(f'{k.lower()}s' for k in sorted(kinds)) or 'no valid shapes'}. "
            f"Convert it in your GIS, or export only the {kind.lower()}s."
        )
    if kind == "Polygon" and len(present) < len(shapes):  # a point's gap is reported with its row
        messages.warn(
            f"{path}: {len(shapes) - len(present):,} of its features have no valid shape."
        )
    crs = systems.of_layer(path, about["crs"], shapely.total_bounds(present))
    attributes = dict(zip(about["fields"], map(_cells, fields), strict=True))
    return Layer(str(path), shapes, crs, attributes)


def in_system(layer: Layer, crs: Any) -> Layer:
    """The layer in the model's system. Heights stay as they are."""
    import pyproj
    import shapely

    if layer.crs is None or crs is None:
        lacking = "the model" if crs is None else layer.source
        messages.warn(
            f"{lacking} has no coordinate system, so x and y in {layer.source} are taken to be the "
            f"model's first two coordinates.{' If they are not, fit with --crs.' * (crs is None)}"
        )
        return layer
    if crs.equals(layer.crs, ignore_axis_order=True):
        return layer
    messages.note(f"Reprojecting {layer.source} from {layer.crs.name} to {crs.name}.")
    step = np.ptp(shapely.get_coordinates(layer.shapes), axis=0).max() / _SEGMENTS
    shapes = shapely.segmentize(layer.shapes, step) if step else layer.shapes.copy()
    points = shapely.get_coordinates(shapes, include_z=True)
    try:
        transformer = pyproj.Transformer.from_crs(layer.crs, crs, always_xy=True)
        points[:, 0], points[:, 1] = transformer.transform(
            points[:, 0], points[:, 1], errcheck=True
        )
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"{layer.source} cannot be reprojected to {crs.name} ({error}). Check its coordinate "
            "system, and clip it to the region of the data."
        ) from None
    if crs.is_geographic and not layer.crs.is_geographic:
        points[:, 0] = systems.unwrapped(points[:, 0])
    shapes = shapely.set_coordinates(shapes, points)
    rings = shapely.get_rings(shapely.get_parts(shapes)) if crs.is_geographic else []
    if any(np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])).max() > 180 for ring in rings):
        raise ValueError(
            f"{layer.source} goes round a pole or half the globe. Reproject it to {crs.name} in "
            "your GIS, split at 180 degrees."
        )
    return layer._replace(shapes=shapes, crs=crs)


def _check_file(path: Path) -> None:
    """For what GDAL would misread without a word."""
    from pyogrio.util import vsi_path

    size = path.stat().st_size
    if not is_layer(path):
        raise ValueError(
            f"{path} is not a GeoPackage, GeoJSON file or shapefile. Export it as one."
        )
    if not _zipped(path) and Path(vsi_path(str(path.absolute()))) != path.absolute():
        raise ValueError(f"GDAL cannot open {path.absolute()}. Rename it without signs such as !.")
    with path.open("rb") as file:
        header = file.read(28)
    if header.startswith(_SHAPEFILE) and size < 2 * int.from_bytes(header[24:]):
        raise ValueError(f"{path} is cut short. Copy it again.")


def _features_in_json(path: Path) -> int:
    """How many a GeoJSON collection lists; 0 for any other file."""
    with path.open(encoding="utf-8-sig") as file, contextlib.suppress(ValueError, TypeError):
        if file.read(256).lstrip().startswith("{"):
            file.seek(0)
            return len(json.load(file, object_hook=lambda members: members.get("features")))
    return 0


def _zipped(path: Path) -> list[str]:
    """The GIS files in a zip, which is how shapefiles travel."""
    with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not Path(name).name.startswith("._")]
        return [name for name in names if name.lower().endswith(_SUFFIXES)]
    return []


def _chosen(
    path: Path, layers: list[tuple[str, str, str]], kind: str, name: str | None
) -> tuple[str, str]:
    """Each layer is its name, its type of geometry and its source. Returns a name and a source."""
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
    title, _, source = suitable[0]
    if name is None and len(layers) > 1:
        messages.note(f"{path}: reading {title!r}, its only layer of {kind.lower()}s.")
    return title, source


def _cells(field: np.ndarray) -> np.ndarray:
    """Numbers stay numbers, as in a workbook, so that no decimal mark is in doubt."""
    if field.dtype.kind in "fiub":
        cells = (field.astype(int) if field.dtype == bool else field).astype(object)
    else:
        cells = np.array([str(cell) for cell in field], dtype=object)
    return np.where(pd.isna(field), "", cells)
