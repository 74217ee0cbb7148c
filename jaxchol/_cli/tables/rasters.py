"""Write a grid of results as GeoTIFF or NetCDF, for a GIS."""

import importlib.util
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxchol._cli import messages


def require_library(path: Path) -> None:
    if importlib.util.find_spec("rioxarray") is None:
        raise ValueError(
            f"writing {path} needs rioxarray. Install it with `pip install rioxarray`, or install "
            "jaxchol with its gis extra."
        )


def reference_system(given: str | None, lonlat: bool) -> Any:
    """That of --crs, or else WGS 84 for longitude and latitude, or None."""
    import pyproj

    if given is None and not lonlat:
        messages.note("Without --crs, such as --crs EPSG:28992, a GIS will not know where this is.")
        return None
    try:
        crs = pyproj.CRS.from_user_input("EPSG:4326" if given is None else given)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"--crs {messages.quoted(given)} is not a coordinate reference system. "
            "Give a code such as EPSG:28992, a PROJ string or WKT."
        ) from None
    if lonlat and not crs.is_geographic:
        raise ValueError(
            f"--crs names the system that the coordinates are in, and does not convert them. "
            f"They are longitude and latitude, which {crs.name} is not."
        )
    return crs


def write_raster(
    path: Path,
    ticks: Mapping[str, np.ndarray],
    layers: Mapping[str, np.ndarray],
    crs: Any,
    notes: Mapping[str, str],
) -> None:
    """The two `ticks` ascend through the cells' centres. In a layer, the first varies fastest."""
    import rioxarray  # noqa: F401 (it adds the accessor .rio)
    import xarray as xr

    x, y = ticks.values()
    if crs is not None and crs.is_geographic and x[0] >= 180:  # a GIS's world ends at 180
        x = x - 360
    variables: dict[str, Any] = {}
    for name, values in layers.items():
        north_up = values.reshape(len(y), len(x))[::-1]
        variables[_identifier(name, variables)] = ("y", "x"), north_up, {"long_name": name}
    grid = xr.Dataset(variables, coords={"x": x, "y": y[::-1]}, attrs=dict(notes))
    if crs is not None:
        grid = grid.rio.write_crs(crs)
    grid = grid.rio.write_coordinate_system()
    for axis, name in zip("xy", ticks, strict=True):
        grid[axis].attrs.setdefault("long_name", name)
        grid[axis].attrs.setdefault("standard_name", f"projection_{axis}_coordinate")
        grid[axis].encoding["_FillValue"] = None
    if path.suffix.lower() == ".nc":
        grid.assign_attrs(Conventions="CF-1.8").to_netcdf(path, engine="scipy")
    else:
        for name in variables:
            grid[name].rio.write_nodata(np.nan, inplace=True)
        grid.rio.to_raster(path, driver="GTiff", compress="deflate")


def _identifier(name: str, taken: Mapping[str, Any]) -> str:
    """NetCDF refuses names such as "NO3 mg/L_mean"."""
    plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    plain = plain if plain[0].isalpha() else f"value_{plain}"
    while plain in taken:
        plain += "_"
    return plain
