"""Coordinate reference systems, and the libraries of the gis extra."""

import importlib.util
from typing import Any

import numpy as np

from jaxchol._cli import messages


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
    require_libraries("a coordinate system", "pyproj")
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input((saved or "EPSG:4326") if given is None else given)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"--crs {messages.quoted(given)} is not a coordinate reference system. "
            "Give a code such as EPSG:28992, a PROJ string or WKT."
        ) from None
    rule = "--crs names the system that the coordinates are in, and does not convert them."
    if lonlat and not crs.is_geographic:
        raise ValueError(f"{rule} They are longitude and latitude, which {crs.name} is not.")
    if saved and not crs.equals(saved, ignore_axis_order=True):
        raise ValueError(f"{rule} The model is in {pyproj.CRS(saved).name}. Leave out --crs.")
    return crs


def unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Regional data that straddle the seam, moved to the convention that has its seam elsewhere."""
    conventions = [longitudes % 360, (longitudes + 180) % 360 - 180]
    narrowest = min(conventions, key=np.ptp)
    return narrowest if np.ptp(narrowest) < 180 < np.ptp(longitudes) else longitudes


def of_layer(path: str, declared: str | None, bounds: np.ndarray) -> Any:
    """A file's horizontal system, or None."""
    import pyproj

    crs = pyproj.CRS(declared).to_2d() if declared else None
    if crs is None or crs.name.lower().startswith("undefined"):  # a GeoPackage's word for none
        return None
    # GeoJSON that names no system is read as WGS 84, whatever it holds.
    if crs.is_geographic and (np.abs(bounds) > [360, 90, 360, 90]).any():
        messages.warn(
            f"{path} is marked as longitude and latitude, but its coordinates lie beyond their "
            "range. Its coordinate system is taken to be unknown."
        )
        return None
    return crs
