"""Write a grid of results as GeoTIFF or NetCDF, for a GIS."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxchol._cli.tables import systems
from jaxchol._src.inputs import files

# GDAL keeps here what the format cannot hold, such as some coordinate systems, and trusts it over
# the raster itself.
_METADATA = ".aux.xml"
_DERIVED = (".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")  # overviews and masks
_ERDAS_SIGNATURE = b"EHFA_HEADER_TAG"

Arrays = Mapping[str, np.ndarray]


def write_raster(path: Path, ticks: Arrays, layers: Arrays, crs: Any, notes: dict) -> None:
    """The two `ticks` ascend through the cells' centres. In a layer, the first varies fastest."""
    import rioxarray  # noqa: F401 (it adds the accessor .rio)
    import xarray as xr

    x, y = ticks.values()
    if systems.in_degrees(crs) and x[0] >= 180:  # a GIS's world ends at 180
        x = x - 360
    variables: dict[str, tuple] = {}
    for name, values in layers.items():
        north_up = values.reshape(len(y), len(x))[::-1]
        variables[_identifier(name, variables)] = ("y", "x"), north_up, {"long_name": name}
    grid = xr.Dataset(variables, coords={"x": x, "y": y[::-1]}, attrs=dict(notes))
    if crs is not None:
        grid = grid.rio.write_crs(crs)
    described = {own.get("axis"): own for own in (crs.cs_to_cf() if crs else [])}
    for axis, name in zip("xy", ticks, strict=True):
        plain = {"long_name": name, "standard_name": f"projection_{axis}_coordinate"}
        grid[axis].attrs = plain | described.get(axis.upper(), {})
        if not systems.in_degrees(crs):  # GDAL takes axis="X" for a longitude, and subtracts 360
            grid[axis].attrs.pop("axis", None)
        grid[axis].encoding["_FillValue"] = None
    if path.suffix.lower() == ".nc":
        _replace(path, grid.assign_attrs(Conventions="CF-1.8").to_netcdf(engine="scipy"), b"")
    else:
        for name in variables:
            grid[name].rio.write_nodata(np.nan, inplace=True)
        _write_geotiff(path, grid)


def _write_geotiff(path: Path, grid: Any) -> None:
    """GDAL only logs a failed write, so it writes to memory, and Python to the disk."""
    import rasterio

    folder = uuid.uuid4().hex
    with (
        rasterio.Env(GDAL_PAM_ENABLED=True),
        rasterio.MemoryFile(dirname=folder, filename="grid.tif") as image,
        rasterio.MemoryFile(dirname=folder, filename="grid.tif" + _METADATA) as metadata,
    ):
        grid.rio.to_raster(image.name, driver="GTiff", compress="deflate")
        _replace(path, image.getbuffer(), metadata.getbuffer() if len(metadata) else b"")


def _replace(path: Path, raster: Any, metadata: Any) -> None:
    """What a GIS keeps beside a raster is replaced or removed with it."""
    # GDAL looks beside the name that it opens, which may be a link's.
    names = [] if files.is_stream(path) else list({path.absolute(), path.resolve()})
    new = {_beside(name, _METADATA): metadata for name in names if metadata} | {path: raster}
    with contextlib.ExitStack() as drafts:
        for name, content in new.items():
            drafts.enter_context(files.replacing(name)).write_bytes(content)
    for sidecar in {sidecar for name in names for sidecar in _sidecars(name)} - set(new):
        sidecar.unlink(missing_ok=True)


def _sidecars(path: Path) -> Iterator[Path]:
    """Where a GIS may have stored what it derived from the raster's values."""
    yield from (_beside(path, s) for s in (_METADATA, *_DERIVED, *map(str.upper, _DERIVED)))
    # ERDAS overviews, whose name could also be that of LaTeX's file or of another raster's.
    for aux in filter(Path.is_file, [path.with_suffix(".aux"), _beside(path, ".aux")]):
        contents = aux.read_bytes()
        if contents.startswith(_ERDAS_SIGNATURE) and os.fsencode(path.name) + b"\0" in contents:
            yield aux


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def _identifier(name: str, taken: Mapping[str, object]) -> str:
    """NetCDF refuses names such as "NO3 mg/L_mean"."""
    plain = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
    plain = plain if plain[0].isalpha() else f"value_{plain}"
    while plain in taken:
        plain += "_"
    return plain
