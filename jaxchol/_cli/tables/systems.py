"""Coordinate reference systems and longitudes, and the libraries of the gis extra."""

import importlib.util
from typing import Any

import numpy as np

from jaxchol._cli import messages
from jaxchol._cli.tables import suspects

_SEGMENTS = 1000  # along a boundary's extent, since straight edges bend when they are reprojected
_MARGINS = np.array([10, 2])  # degrees east and north: a country often stretches one UTM zone
_TOO_SMALL = 2e4  # for the metres or feet of a named grid, but not for degrees or km


def require_libraries(task: str, *names: str) -> None:
    if absent := [name for name in names if importlib.util.find_spec(name) is None]:
        raise ValueError(
            f"{task} needs {', '.join(absent)}. Run `pip install {' '.join(absent)}`, or install "
            "jaxchol with its gis extra."
        )


def reference_system(given: str | None, lonlat: bool, saved: str | None = None) -> Any:
    """That of --crs or the model, or else WGS 84 for longitude and latitude, or None."""
    if given is None and saved is None and not lonlat:
        return None
    crs = _parsed((saved or "EPSG:4326") if given is None else given, "--crs")
    rule = "--crs names the system that the coordinates are in, and does not convert them."
    if lonlat and not crs.is_geographic:
        raise ValueError(f"{rule} They are longitude and latitude, which {crs.name} is not.")
    if saved and not crs.equals(saved, ignore_axis_order=True):
        raise ValueError(f"{rule} The model is in {_parsed(saved, '').name}. Leave out --crs.")
    return crs


def of_layer(source: str, declared: str | None, bounds: np.ndarray) -> Any:
    """A file's horizontal system, or None."""
    crs = _parsed(declared, f"{source}:").to_2d() if declared else None
    if crs is None or crs.name.lower().startswith("undefined"):  # a GeoPackage's word for none
        return None
    # GeoJSON that names no system is read as WGS 84, whatever it holds.
    if in_degrees(crs) and (np.abs(bounds) > [360, 90, 360, 90]).any():
        messages.warn(
            f"{source} is marked as longitude and latitude, but its coordinates lie beyond their "
            "range. Its coordinate system is taken to be unknown."
        )
        return None
    return crs


def _parsed(text: str, origin: str) -> Any:
    require_libraries("a coordinate system", "pyproj")
    import pyproj

    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{origin} {messages.quoted(text)} is not a coordinate reference system that pyproj "
            "knows. Give --crs a code such as EPSG:28992, a PROJ string or WKT, or upgrade pyproj."
        ) from None


def in_degrees(crs: Any) -> bool:
    return bool(crs and crs.is_geographic and "degree" in crs.axis_info[0].unit_name.lower())


def check_area(crs: Any, points: np.ndarray, name: str, options: Any) -> None:
    """Stop if the points (N, 2) cannot be in this system. `name` is that of their first column."""
    import pyproj

    # A plot's own grid starts at zero. It is in no wrong unit, and the system only labels it.
    is_local = (np.abs(points.min(axis=0)) < np.ptp(points, axis=0) / 10).all()
    if is_local or not (area := crs.area_of_use) or suspects.is_meant(name, options):
        return
    # On the system's own datum, so that no grid of shifts is needed.
    to_degrees: Any = pyproj.Proj(crs.to_2d()) if crs.is_projected else lambda *xy, **_: xy
    half = np.array([(area.east - area.west) % 360 or 360, area.north - area.south]) / 2

    def is_within(point: np.ndarray, margins: Any = 0) -> bool:
        offset = np.nan_to_num(to_degrees(*point, inverse=True)) - half - area.bounds[:2]
        return bool((np.abs([near(offset[0], np.zeros(1)), offset[1]]) <= half + margins).all())

    middle = np.quantile(points, 0.5, axis=0, method="lower")
    is_small = crs.is_projected and np.abs(points).max() < _TOO_SMALL
    is_swapped = is_within(middle[::-1]) and not is_within(middle)
    if is_small or is_swapped or not is_within(middle, _MARGINS):
        raise ValueError(
            f"the data lie around ({middle[0]:g}, {middle[1]:g}), which is outside the area of use "
            f"of {crs.name}, or unlikely there. Check that east comes before north, that the unit "
            f"is the {crs.axis_info[0].unit_name}, and --crs: degrees are in EPSG:4326. If all "
            f"that is right, pass --as-is {name}."
        )


def reprojected(shapes: np.ndarray, own: Any, crs: Any, source: str) -> np.ndarray:
    """From their own system to the model's. Heights stay as they are."""
    import pyproj
    import shapely

    if own is None or crs is None:
        messages.warn(
            f"{source if crs else 'the model'} has no coordinate system, so x and y in {source} "
            "are taken to be the model's first two coordinates."
        )
    if own is None or crs is None or crs.equals(own, ignore_axis_order=True):
        return shapes
    messages.note(f"Reprojecting {source} from {own.name} to {crs.name}.")
    step = np.ptp(shapely.get_coordinates(shapes), axis=0).max() / _SEGMENTS
    shapes = shapely.segmentize(shapes, step or 1)
    points = shapely.get_coordinates(shapes, include_z=True)
    try:
        transformer = pyproj.Transformer.from_crs(own, crs, always_xy=True)
        points.T[:2] = transformer.transform(points[:, 0], points[:, 1], errcheck=True)
    except pyproj.exceptions.ProjError as error:
        raise ValueError(
            f"{source} cannot be reprojected to {crs.name} ({error}). Check its coordinate "
            "system, and clip it to the region of the data."
        ) from None
    return shapely.set_coordinates(shapes, points)


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Regional data that straddle the seam, moved to the convention that has its seam elsewhere."""
    conventions = [longitudes % 360, (longitudes + 180) % 360 - 180]
    narrowest = min(conventions, key=np.ptp)
    return narrowest if np.ptp(narrowest) < 180 < np.ptp(longitudes) else longitudes


def near(longitudes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Moved by whole turns, to within half a turn of the middle of the others."""
    return longitudes - 360 * np.round((longitudes - (others.min() + others.max()) / 2) / 360)
