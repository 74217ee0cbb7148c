"""GIS files, masks and coordinate systems. No model is fitted."""

import contextlib
import gzip
import json
import os
import shutil
import sqlite3
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import jaxchol as jc
from jaxchol._cli import arguments, limits
from jaxchol._cli.commands import measurements, predict, sites
from jaxchol._cli.tables import layers
from jaxchol._cli.tables.columns import Columns
from jaxchol._cli.tables.unpacking import unpacked

UNIT = np.random.default_rng(0).random((6, 2))
X = 1000 * UNIT + [150_000, 450_000]
V = np.array([1.25, 2.5, 3.0, 1.5, 2.0, 2.75])
WGS84 = pyproj.CRS(4326)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, shapes=None, crs="EPSG:28992", options=None, **fields):
    shapes = shapely.points(X) if shapes is None else np.array(shapes)
    fields = fields or {"v": V[: len(shapes)]}
    options = {"crs": crs, "geometry_type": shapes[0].geom_type} | (options or {})
    pyogrio.raw.write(name, shapely.to_wkb(shapes), [*fields.values()], [*fields], **options)
    return name


def edit(name, old, new):
    data = Path(name).read_bytes()
    assert old in data
    Path(name).write_bytes(data.replace(old, new, 1))


@contextlib.contextmanager
def opened(name):
    """As a program without GDAL would, which lacks the functions of the spatial index."""
    with contextlib.closing(sqlite3.connect(name, isolation_level=None)) as base:
        triggers = base.execute("select name from sqlite_master where type = 'trigger'")
        for (trigger,) in triggers.fetchall():
            base.execute(f'drop trigger "{trigger}"')
        yield base


def zipped(stem):
    with zipfile.ZipFile("t.zip", "w") as archive:
        for part in Path().glob(f"{stem}.*"):
            archive.write(part, f"../data/{part.name.upper()}")
    return "t.zip"


def attributes(name, encoding=None):
    layer = layers.read_layer(unpacked(Path(name)), "Point", None, encoding)
    return {name: cells.tolist() for name, cells in layer.attributes}


def read(line):
    return measurements.read(arguments.parse(["fit", *line.split(), "--value", "v"]))


def read_csv(points, line):
    np.savetxt("t.csv", np.column_stack([points, V]), header=" ".join("xyz"[: len(points.T)] + "v"))
    return read(f"t.csv --coords {' '.join('xyz'[: len(points.T)])} {line}")


@pytest.mark.parametrize("name", ["t.gpkg", "t.shp", "t.geojson"])
def test_identifiers_come_as_they_were_written(name):
    gap = np.arange(6) == 1
    long, plots = 2**53 + 1 + np.arange(6), np.array(["10-01-02"] * 6, object)
    write(name, options={"field_mask": [gap, None]}, long=long, plot=plots)
    found = attributes(name)
    assert list(found) == ["long", "plot"] and found["plot"] == plots.tolist()
    assert list(map(str, found["long"])) == np.where(gap, "", long.astype(str)).tolist()


def test_a_layers_key_is_a_column():
    write("t.gpkg", options={"layer_options": {"FID": "well"}}, well=np.arange(101, 107))
    assert attributes("t.gpkg") == {"well": list(range(101, 107))}
    point = {"type": "Point", "coordinates": [5, 50]}
    features = [{"type": "Feature", "id": i, "geometry": point, "properties": None} for i in (7, 3)]
    Path("t.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert attributes("t.json") == {"id": [7, 3]}


def test_text_in_a_numeric_field_is_not_zero():
    with opened(write("t.gpkg")) as base:
        base.executemany("update t set v = ? where fid = ?", [("NA", 1), ("<0.5", 2)])
    write("t.shp")
    edit("t.dbf", b"1.250000000000000", b"NA".rjust(17))
    edit("t.dbf", b"2.500000000000000", b"<0.5".rjust(17))
    for name in "t.gpkg", "t.shp":
        assert attributes(name) == {"v": ["NA", "<0.5", *V[2:]]}


@pytest.mark.parametrize("name", ["t.gpkg", "t.shp"])
def test_a_code_is_found_in_a_float32_field(name):
    write(name, v=np.float32([-99.9, *V[1:]]))
    assert read(f"{name} --missing=-99.9").rows.tolist() == [1, 2, 3, 4, 5]
    with pytest.raises(ValueError, match=r"feature 1.*--missing -99\.9\."):
        read(name)


def test_a_geopackage_is_read_whole_despite_a_stale_count_or_an_open_log():
    with opened(write("t.gpkg")) as base:
        base.execute("update gpkg_ogr_contents set feature_count = 3")
        base.execute("pragma journal_mode = wal")
        base.execute("update t set v = v + 1")
        before = Path("t.gpkg").read_bytes()
        assert_array_equal(read("t.gpkg").values["v"], V + 1)
        assert Path("t.gpkg").read_bytes() == before


@pytest.mark.parametrize("part", [".dbf", ".shx"])
def test_a_shapefile_whose_parts_disagree_is_refused(part):
    write("t.shp"), write("less.shp", shapely.points(X[1:]))
    shutil.copy(f"less{part}", f"t{part}")
    with pytest.raises(ValueError, match=r"[56] shapes, but [56] records"):
        read("t.shp")
    os.remove(f"t{part}")
    with pytest.raises(ValueError, match=rf"not a whole.*['\s]t\{part}"):
        read("t.shp")


def test_a_dbf_that_is_cut_short_is_refused():
    write("t.shp")
    Path("t.dbf").write_bytes(Path("t.dbf").read_bytes()[:-30])
    with pytest.raises(ValueError, match="not a whole"):
        read("t.shp")


def test_two_fields_of_one_name_are_refused():
    write("t.shp", v=V, w=V + 100)
    edit("t.dbf", b"w" + bytes(10), b"v" + bytes(10))
    with pytest.raises(ValueError, match="could be column 3 or column 4"):
        read("t.shp")


def test_packed_layers_are_checked_and_limited(monkeypatch):
    write("a.shp"), write("b.geojson")
    Path("b!.gz").write_bytes(gzip.compress(Path("b.geojson").read_bytes()))
    for name in zipped("a"), "b!.gz":
        assert_array_equal(read(name).values["v"], V)
    edit("t.zip", b"1.2500", b"2.2500")
    with pytest.raises(ValueError, match=r"damaged.*CRC"):
        read("t.zip")
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 700)
    for name in "t.zip", "b!.gz", "a.shp":
        with pytest.raises(ValueError, match="limit of 700 bytes"):
            read(name)


@pytest.mark.parametrize(("written", "name"), [("latin1", "latin-1"), ("MACINTOSH", "mac_roman")])
def test_a_shapefile_takes_pythons_names_for_encodings(written, name):
    write("t.shp", options={"encoding": written}, Höhe=np.array(["Müller"] * 6, object))
    os.remove("t.cpg")
    assert attributes("t.shp", name) == {"Höhe": ["Müller"] * 6}


def test_a_system_that_pyproj_does_not_know_can_be_named(monkeypatch):
    real = layers.read_layer
    monkeypatch.setattr(layers, "read_layer", lambda *a: real(*a)._replace(declared="EPSG:1"))
    with pytest.raises(ValueError, match=r"'EPSG:1'.*--crs"):
        read(write("t.gpkg"))
    assert "Amersfoort" in read("t.gpkg --crs EPSG:28992").columns.crs


@pytest.mark.parametrize(
    ("corner", "crs", "is_right"),
    [
        ([9, 50], "EPSG:25832", False),  # degrees
        ([9, 50], "EPSG:3857", False),
        ([400, 5700], "EPSG:32632", False),  # km
        ([5_700_000, 400_000], "EPSG:32632", False),  # north first
        ([450_000, 150_000], "EPSG:28992", False),
        ([50, -3], "EPSG:4258", False),
        ([400_000, 5_700_000], "EPSG:28992", False),  # another grid
        ([900_000, 5_700_000], "EPSG:25832", True),  # beyond the zone, as is the custom
        ([-30_000, 6_700_000], "EPSG:32633", True),
        ([980_000, 200_000], "EPSG:2263", True),  # feet
        ([2_000_000, 3_900_000], "EPSG:3460", True),  # across the date line
        ([150_000, 450_000], "EPSG:7415", True),  # with heights
        ([200, 20], "EPSG:4326", True),
        (-UNIT.min(axis=0), "EPSG:28992", True),  # a plot's own grid
    ],
)
def test_coordinates_must_suit_their_system(corner, crs, is_right):
    if not is_right:
        with pytest.raises(ValueError, match=r"area of use.*--as-is x"):
            read_csv(UNIT + corner, f"--crs {crs}")
    data = read_csv(UNIT + corner, f"--crs {crs}" + " --as-is x" * (not is_right))
    assert_allclose(data.values["x"], UNIT[:, 0] + corner[0])


def test_attributes_that_repeat_the_geometry_share_its_system():
    lon, lat = (UNIT + np.array([5, 50])).T
    write(
        "t.gpkg", shapely.points(lon, lat), "EPSG:4326", v=V, lon=lon.round(5), lat=lat, e=X[:, 0]
    )
    assert read("t.gpkg --coords lat lon").columns.lonlat
    assert read("t.gpkg --coords e lat").columns.crs is None


def test_an_earlier_model_on_the_sphere_is_in_degrees():
    saved = {"coords": ["x", "y"], "value": "v", "lonlat": True, "time": None}
    saved |= {"time_is_dates": False, "covariates": [], "missing": []}
    assert Columns.from_metadata(Path("m.npz"), {"command_line_v1": saved}).in_degrees


def test_a_flat_model_in_degrees_has_one_range_of_longitude():
    points = np.column_stack([178 + 4 * UNIT[:, 0], UNIT[:, 1], V])
    wrapped = (points + 180) % 360 - 180
    data = read_csv(wrapped, "--crs EPSG:4326")
    assert_allclose(data.values["x"], points[:, 0])
    write("s.geojson", shapely.points(wrapped[:, :2]), "EPSG:4326", z=V)
    for name in "t.csv", "s.geojson":
        found = sites.chosen(data.columns, points, WGS84, arguments.parse(["predict", "m", name]))
        assert_allclose(found.values["x"], points[:, 0])


def test_a_vertical_section_has_no_system(monkeypatch):
    points = np.column_stack([X, V])
    model = SimpleNamespace(
        x=points,
        metadata=read_csv(points, "--crs EPSG:28992").columns.to_metadata(),
        family=jc.families.Gaussian(),
        predict=lambda x, **_: jc.Prediction(x[:, 2], np.ones(len(x))),
    )
    monkeypatch.setattr(jc, "load", lambda path: model)
    for at, is_placed in ("y=450500", False), ("z=2", True):
        predict.run(arguments.parse(f"predict t.csv --grid 3 --at {at} -o map.tif".split()))
        with rasterio.open("map.tif") as raster:
            assert bool(raster.crs) == is_placed


def cells(shapes, data, own="EPSG:4326", crs=WGS84, size=1):
    """The centres that a mask of these shapes keeps, for a model of the points `data`."""
    write("mask.gpkg", shapes, own)
    columns = Columns(
        ["x", "y"], "v", crs.is_geographic, None, False, [], [], in_degrees=crs.is_geographic
    )
    options = arguments.parse(f"predict m --mask mask.gpkg --cell-size {size}".split())
    grid = sites.chosen(columns, np.array(data, float), crs, options)
    return np.column_stack(grid.cells)[grid.rows]


FIJI = [[178, -18], [-178, -16]]
GLOBE = [[-170, -60], [-60, 0], [60, 0], [170, 60]]
LOOP = [(0, 0), (4, 0), (4, 3), (1, 3), (1, 1), (3, 1), (3, 4), (0, 4)]  # twice round its middle


@pytest.mark.parametrize(
    ("shapes", "count"),
    [
        ([shapely.box(0, 0, 4, 4), shapely.box(1, 1, 3, 3)], 16),
        ([shapely.MultiPolygon([shapely.box(0, 0, 4, 4), shapely.box(1, 1, 3, 3)])], 16),
        ([shapely.Polygon(LOOP)], 15),
        ([shapely.Polygon([(0, 0), (4, 2), (4, 0), (0, 2)])], 4),
        ([shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 3, 3)], 12),
    ],
)
def test_a_mask_keeps_what_it_encloses_twice(shapes, count):
    assert len(cells(shapes, [[0, 0], [4, 4]])) == count
    metres = shapely.transform(shapes, lambda points: 111_320 * points)
    assert len(cells(metres, [[0, 0], [4, 4]], own="EPSG:3857")) == count


@pytest.mark.parametrize(
    "shapes",
    [
        [shapely.box(178, -18, -178, -16)],
        [shapely.box(178, -18, 182, -16)],
        [shapely.box(178, -18, 180, -16), shapely.box(-180, -18, -178, -16)],
    ],
)
def test_a_mask_may_cross_the_date_line(shapes):
    assert sorted(cells(shapes, FIJI)[:, 0] % 360) == sorted([178.5, 179.5, 180.5, 181.5] * 2)
    grid, data = pyproj.CRS(3460), [[1.9e6, 3.9e6], [2.3e6, 4.1e6]]
    area = len(cells(shapes, data, crs=grid, size=5000)) * 25
    assert area == pytest.approx(4 * 2 * 111**2 * np.cos(np.radians(17)), rel=0.02)


def test_a_projected_mask_may_cross_the_date_line_but_not_a_pole():
    found = cells([shapely.box(5e5, 57e5, 9e5, 59e5)], [[178, 52], [-179, 53]], "EPSG:32660")
    assert {*found[:, 0] % 360} == {177.5, 178.5, 179.5, 180.5, 181.5, 182.5}
    with pytest.raises(ValueError, match="round a pole"):
        cells([shapely.box(-1e6, -1e6, 1e6, 1e6)], [[0, -85], [90, -80]], "EPSG:3031")


def test_a_mask_may_go_round_the_globe_unless_its_way_is_in_doubt():
    assert len(cells([shapely.box(-180, -10, 180, 10)], GLOBE, size=10)) == 36 * 2
    with pytest.raises(ValueError, match="either way round"):
        cells([shapely.box(-170, -10, 170, 10)], GLOBE)
    with pytest.raises(ValueError, match="far from the data"):
        cells([shapely.box(-170, -60, 170, 60)], [[0, 0], [4, 4]])


def test_a_mask_with_a_lost_shape_is_refused():
    with pytest.raises(ValueError, match="no valid shape for feature 2"):
        cells([shapely.box(0, 0, 4, 4), None], [[0, 0], [4, 4]])
