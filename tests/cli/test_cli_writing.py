"""Outputs on a full disk, and the files that a GIS keeps beside a raster. No model is involved."""

import contextlib
import errno
import os
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from matplotlib.figure import Figure

from jaxchol._cli.tables import rasters, writing
from jaxchol._src.inputs import files

resource = pytest.importorskip("resource")

VALUES = np.random.default_rng(0).random(32 * 32)
ROTATED_POLE = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, level=0, crs="EPSG:28992"):
    path = Path(name)
    if path.suffix in (".tif", ".nc"):
        ticks = {"x": np.arange(32.0), "y": np.arange(32.0)}
        rasters.write_raster(path, ticks, {"mean": VALUES + level}, pyproj.CRS(crs), {})
    elif ".csv" in name:
        writing.write_csv(path, ["mean"], [VALUES + level])
    else:
        figure = Figure(figsize=(1, 1))
        figure.figimage(VALUES.reshape(32, 32))
        with files.replacing(path) as draft:
            figure.savefig(draft)


def contents():
    return {path: path.read_bytes() for path in Path().iterdir()}


@contextlib.contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(
    "suffix", ["tif", "nc", "csv", "csv.gz", "csv.bz2", "csv.xz", "png", "pdf", "svg"]
)
def test_a_full_disk_is_an_error_and_leaves_the_old_output(suffix):
    write(name := f"out.{suffix}")
    before = contents()
    for size in 100, os.path.getsize(name) - 10:
        with pytest.raises(OSError) as failure, room_for(size):
            write(name)
        assert (failure.value.errno, failure.value.filename) == (errno.EFBIG, name)
        assert contents() == before


@pytest.mark.parametrize("style", ["TIFF_USE_OVR", "USE_RRD"])
@pytest.mark.parametrize("name", ["map.tif", "link.tif"])
def test_a_new_raster_drops_what_a_gis_derived_from_the_old(style, name):
    write("map.tif")
    Path("link.tif").symlink_to("map.tif")
    Path("link.aux").write_text(r"\relax")
    with rasterio.Env(**{style: True}), rasterio.open("map.tif", "r+") as raster:
        raster.build_overviews([4])
    with rasterio.open("map.tif") as raster:
        raster.stats()
    assert len(os.listdir()) == 5
    write(name, level=100)
    assert sorted(os.listdir()) == ["link.aux", "link.tif", "map.tif"]
    with rasterio.open("map.tif") as raster:
        assert raster.read(1, out_shape=(8, 8)).min() > 100


@pytest.mark.parametrize("crs", ["+proj=eqearth +lon_0=11 +datum=WGS84", ROTATED_POLE])
def test_a_system_that_geotiff_cannot_hold_is_kept_beside_it(crs, capfd, caplog):
    def position(system):
        return pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform(3, 4)

    for system in crs, "EPSG:28992":
        write("map.tif", crs=system)
        with rasterio.open("map.tif") as raster:
            np.testing.assert_allclose(position(raster.crs.to_wkt()), position(system))
    assert os.listdir() == ["map.tif"]
    assert capfd.readouterr().err == caplog.text == ""


@pytest.mark.parametrize("crs", [None, "EPSG:28992", "EPSG:2263", "+proj=utm +zone=32 +units=km"])
def test_netcdf_eastings_are_not_taken_for_longitudes(crs):
    ticks = {"lon": 400 + np.arange(32.0), "lat": np.arange(32.0)}
    rasters.write_raster(Path("map.nc"), ticks, {"mean": VALUES}, crs and pyproj.CRS(crs), {})
    with rasterio.open("NETCDF:map.nc:mean") as raster:
        assert raster.xy(0, 0) == (400, 31)
        assert bool(raster.crs) == bool(crs)


@pytest.mark.parametrize(
    ("crs", "name", "unit"),
    [(ROTATED_POLE, "grid_longitude", "degree"), ("EPSG:4326", "longitude", "degrees_east")],
)
def test_netcdf_axes_follow_the_cf_conventions(crs, name, unit):
    write("map.nc", crs=crs)
    with xr.open_dataset("map.nc") as grid:
        assert grid.x.standard_name == name and grid.x.units.startswith(unit)
