"""Write a grid of results as GeoTIFF or NetCDF, for a GIS."""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxchol._src.inputs import files

# GDAL keeps here what the format cannot hold, such as some coordinate systems, and trusts it over
# the raster itself.
_METADATA = ".aux.xml"
_DERIVED = (".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr", ".msk.aux.xml")  # overviews and masks
_ERDAS_SIGNATURE = b"EHFA_HEADER_TAG"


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
    variables: dict[str, tuple] = {}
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
        path.write_bytes(image.getbuffer())
        if len(metadata):
            _beside(path, _METADATA).write_bytes(metadata.getbuffer())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """As `files.replacing`, and what a GIS keeps beside a raster is replaced or removed with it."""
    names = dict.fromkeys([path])
    if path.is_symlink() and not files.is_stream(path):  # GDAL looks beside the name that it opens
        names[Path(os.path.realpath(path))] = None
    with contextlib.ExitStack() as metadata_drafts, files.replacing(path) as draft:
        yield draft
        metadata = _beside(draft, _METADATA)
        stale = [sidecar for name in names for sidecar in _sidecars(name)]
        for name in names:
            if metadata.exists():
                copy = metadata_drafts.enter_context(files.replacing(_beside(name, _METADATA)))
                copy.write_bytes(metadata.read_bytes())
            else:
                stale.append(_beside(name, _METADATA))
    for sidecar in filter(os.path.exists, stale):
        sidecar.unlink()


def _sidecars(path: Path) -> Iterator[Path]:
    """Where a GIS may have stored what it derived from the raster's values."""
    for suffix in _DERIVED:
        yield from (_beside(path, suffix), _beside(path, suffix.upper()))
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
