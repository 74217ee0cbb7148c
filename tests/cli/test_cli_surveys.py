"""From surveys as they come to maps: logarithms, classes, held values and GIS files."""

import io
import json
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely.affinity
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxchol as jc
from jaxchol._cli import main
from jaxchol._cli.commands import fit, lognormal

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 1000, (40, 2)) + np.array([400_000, 5_757_000])
SOIL = np.resize(["sand", "clay", "löss"], 40)
LOG = np.sin(X[:, 0] / 200) + np.cos(X[:, 1] / 300) + 2 * (SOIL == "sand")
LOG += RANDOM.normal(0, 0.3, 40)
SURVEY = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "zinc": np.exp(LOG), "soil": SOIL})
FIT = "fit t.csv --coords x y --value zinc"
GRID = "predict m.npz --at soil=clay"
UTM = "EPSG:25832"
TO_DEGREES = pyproj.Transformer.from_crs(UTM, "EPSG:4326", always_xy=True).transform
DEGREES = np.column_stack(TO_DEGREES(*X.T))


def write_layer(path, shapes, crs=UTM, table=SURVEY[["zinc", "soil"]], **options):
    fields = [table[name].to_numpy()[: len(shapes)] for name in table]
    options |= {"crs": crs, "geometry_type": shapes[0].geom_type + " Z" * shapes[0].has_z}
    pyogrio.raw.write(str(path), shapely.to_wkb(shapes), fields, list(table), **options)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The one real fit: of logarithms with classes, from a GeoPackage."""
    folder = tmp_path_factory.mktemp("survey")
    write_layer(folder / "t.gpkg", shapely.points(X))
    options = "--value", "zinc", "--log", "--covariates", "soil", "--fix", "noise=0.09"
    outputs = "-o", str(folder / "m.npz"), "--plot", str(folder / "checks.png")
    assert main(["fit", str(folder / "t.gpkg"), *options, *outputs]) == 0
    return folder, jc.load(folder / "m.npz")


@pytest.fixture
def run(fitted, tmp_path, monkeypatch, capsys):
    """Runs a command line on a table. Fits are recorded in `calls`, and give the shared model."""
    monkeypatch.chdir(tmp_path)
    Path("m.npz").write_bytes((fitted[0] / "m.npz").read_bytes())

    def record(kernel, x, y, **options):
        call.calls.append(SimpleNamespace(kernel=kernel, x=x, y=y, **options))
        return call.result(kernel)

    def call(line, status=0, **changes):
        SURVEY.assign(**changes).to_csv("t.csv", index=False)
        capsys.readouterr()
        outcome, said = main(line.split()), capsys.readouterr()
        assert outcome == status, said.err
        return said

    call.calls, call.result = [], lambda kernel: fitted[1]
    monkeypatch.setattr(jc, "fit", record)
    monkeypatch.setattr(jc.Model, "summary", lambda self: "")
    return call


def table(said):
    return pd.read_csv(io.StringIO(said.out))


def test_the_fit_has_logarithms_classes_a_held_noise_and_a_picture(fitted):
    folder, model = fitted
    assert_array_equal(model.x, X)
    assert_allclose(model.y, LOG)
    assert model.noise == pytest.approx(0.09) and "soil[sand]" in model.summary()
    assert_allclose(model.coefficients, [0, 2], atol=0.3)
    assert imread(folder / "checks.png").std() > 0.05


@pytest.mark.parametrize("interval", ["field", "observation"])
def test_predictions_are_lognormal(run, fitted, interval):
    found = table(run(f"predict m.npz t.csv --level 0.8 --interval {interval}"))
    mean, variance = fitted[1].predict(X, SURVEY[["soil"]])
    measurement = stats.lognorm((variance + 0.09) ** 0.5, scale=np.exp(mean))
    expectation = stats.lognorm(variance**0.5, scale=np.exp(mean) * stats.lognorm(0.3).mean())
    law = expectation if interval == "field" else measurement
    expected = measurement.mean(), law.std(), *law.interval(0.8), measurement.median()
    assert_allclose(found[["mean", "sd", "lower", "upper", "median"]].T, expected, rtol=1e-6)


@pytest.mark.parametrize("y", [0.2, 3.0, 40.0])
def test_scores_are_in_the_unit_of_the_data(y):
    law = stats.lognorm(0.8, scale=np.e)
    found = lognormal.scores(jc.Prediction(np.ones(1), np.array([0.5])), np.log([y]), 0.14, 0.9)
    below = integrate.quad(lambda t: law.cdf(t) ** 2, 0, y)[0]
    crps = below + integrate.quad(lambda t: law.sf(t) ** 2, y, np.inf)[0]
    (low, high), error = law.interval(0.9), abs(y - law.mean())
    width = high - low + 20 * abs(y - np.clip(y, low, high))
    assert_allclose(list(found.values()), [error, error, crps, width, low < y < high], rtol=1e-6)


def test_holdout_scores_values_and_names_a_level_that_it_cannot(run, fitted):
    line = f"{FIT} --log --covariates soil --holdout 0.25"
    run(line)
    first, *rest = np.flatnonzero(~np.isin(X[:, 0], run.calls[1].x[:, 0]))
    said = run(line, soil=np.where(np.arange(40) == first, "peat", SOIL)).out
    assert "Not scored: 1 row whose soil that fit never saw ('peat')" in said
    mean, variance = fitted[1].predict(X, SURVEY[["soil"]])
    errors = (np.exp(LOG) - stats.lognorm((variance + 0.09) ** 0.5, scale=np.exp(mean)).mean())[
        rest
    ]
    assert float(said.split("MAE")[1].split()[0]) == pytest.approx(np.abs(errors).mean(), 1e-4)


def test_log_is_suggested_only_for_skewed_positive_values(run):
    assert "Try --log" in run(FIT).err
    assert "tweedie" in run(FIT, zinc=np.r_[0, np.exp(LOG[1:])]).err
    assert "--log" not in run(FIT, zinc=LOG + 9).err + run(FIT, zinc=np.exp(LOG) - 1).err


def test_log_names_the_lines_that_are_not_positive(run):
    said = run(f"{FIT} --log", 1, zinc=[1, 0, -2, "<0", *range(1, 37)]).err
    assert "line 3, column 'zinc': '0' is not positive" in said
    assert "'-2' (line 4), '<0' (line 5)" in said


def test_log_censors_at_the_logarithm_of_the_limit(run):
    values, low = np.exp(LOG), np.exp(LOG) < 3
    run(f"{FIT} --log", zinc=np.where(low, "<3", values.astype(str)))
    run(f"{FIT} --log --family censored --limit lod", zinc=np.where(low, 0, values), lod=3)
    for call in run.calls:
        assert_allclose(call.y, np.maximum(LOG, np.log(3)))
        assert_array_equal(call.y <= call.family.limit, low)
    assert "no residuals" in run(f"{FIT} --plot p.png", 1, zinc=np.where(low, "<3", "4")).err


def test_the_log_score_of_censored_values_is_in_their_unit(run, monkeypatch):
    monkeypatch.setattr(jc.Model, "scores", lambda *_, **__: {"log_score": 0.0})
    cells = np.where(np.exp(LOG) < 3, "<3", np.exp(LOG).astype(str))
    said = run(f"{FIT} --log --covariates soil --holdout 0.25", zinc=cells).out
    held = LOG[~np.isin(X[:, 0], run.calls[1].x[:, 0])]
    change = stats.lognorm(1).logpdf(np.exp(held)) - stats.norm.logpdf(held)
    assert float(said.split()[-1]) == pytest.approx(change[np.exp(held) >= 3].sum() / 10, 1e-4)


@pytest.mark.parametrize(
    ("names", "is_swapped"),
    [
        ("lat_gis long_gis", True),
        ("decimalLatitude decimalLongitude", True),
        ("LATDD LNGDD", True),
        ("Northing Easting", True),
        ("relative_lon relative_lat", False),
        ("latlon_x latlon_y", False),
    ],
)
def test_longitude_is_put_first(run, names, is_swapped):
    columns = dict(zip(names.split(), DEGREES.T[:: -1 if is_swapped else 1], strict=True))
    said = run(f"fit t.csv --value zinc --lonlat --coords {names}", **columns)
    assert_allclose(run.calls[0].x, DEGREES)
    assert ("East comes first" in said.err) == is_swapped


@pytest.mark.parametrize(("depth", "aic", "wins"), [(9, 0, True), (9, 95, False), (500, 0, False)])
def test_separate_lengths_are_used_if_they_fit_far_better(run, depth, aic, wins):
    def result(kernel):
        lengths = jc.Matern(lengthscale=np.array([600.0, 600.0, depth]))
        score = aic if np.ndim(kernel.lengthscale) else 100
        return SimpleNamespace(kernel=lengths, aic=score, summary=lambda: f"AIC {score}")

    run.result = result
    said = run("fit t.csv --value zinc --coords x y z", z=np.arange(40))
    assert [np.shape(call.kernel.lengthscale) for call in run.calls] == [(), (3,)]
    assert ("9 along z" in said.out) == ("--one-length" in said.err) == wins
    assert f"AIC {aic if wins else 100}" in said.out
    assert "AIC 100" in run("fit t.csv --value zinc --coords x y z --one-length", z=range(40)).out


def test_lengths_are_tried_on_a_part_and_used_for_all(run, monkeypatch):
    monkeypatch.setattr(fit, "_MOST_TRIAL_ROWS", 20)
    lengths = jc.Matern(lengthscale=np.array([600.0, 600.0, 9.0]))
    run.result = lambda kernel: SimpleNamespace(
        kernel=lengths, aic=-100 * np.ndim(kernel.lengthscale), summary=str
    )
    run("fit t.csv --value zinc --coords x y z", z=np.arange(40))
    fits = [(len(call.y), np.size(call.kernel.lengthscale)) for call in run.calls]
    assert fits == [(20, 1), (20, 3), (40, 3)]


def test_the_librarys_rows_become_lines_of_the_file(run):
    note = "No estimate for soil[east row 1] or 'row 1', the first being row 1."
    worded = note.replace("being row 1", "being line 8")
    zinc = np.r_[[np.nan] * 5, LOG[5:]]
    run.result = lambda kernel: SimpleNamespace(summary=lambda: f"row 0\nNote: {note}")
    assert run(FIT, zinc=zinc).out == f"row 0\nNote: {worded}\n"

    def refuse(kernel):
        raise ValueError(note)

    run.result = refuse
    assert worded in run(FIT, 1, zinc=zinc).err


def test_labels_reach_the_terminal_as_text(run, monkeypatch):
    soil = np.resize(["sandy\nloam", "\x1b[31mpeat", "\u202eclay"], 40)
    run.result = lambda kernel: SimpleNamespace(
        summary=lambda: "|".join(run.calls[0].covariates["soil"][:3])
    )
    said = run(f"{FIT} --covariates soil", soil=soil)
    assert said.out == "sandy loam|\\x1b[31mpeat|\\u202eclay\n"
    assert "\x1b" in run("predict m.npz t.csv", note="\x1b[2J").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "\\x1b[2J" in run("predict m.npz t.csv", note="\x1b[2J").out


@pytest.mark.parametrize("role", ["covariates", "groups"])
def test_spellings_of_a_label_are_one_level_unless_in_doubt(run, role):
    run(f"{FIT} --{role} lab", lab=["North\xa0Lab", "SOUTH LAB", "north lab", "South  Lab"] * 10)
    assert getattr(run.calls[0], role)["lab"].tolist() == ["North Lab", "SOUTH LAB"] * 20
    codes = ["AH", "Ah", "B", "B"] * 10
    assert "line 3, column 'lab': 'Ah' differs" in run(f"{FIT} --{role} lab", 1, lab=codes).err
    run(f"{FIT} --{role} lab --as-is lab", lab=codes)
    assert getattr(run.calls[1], role)["lab"].tolist() == codes


def test_sites_may_spell_a_level_in_another_way(run):
    respelled = table(run("predict m.npz t.csv", soil=np.char.upper(SOIL)))
    assert_array_equal(respelled["mean"], table(run("predict m.npz t.csv"))["mean"])


def test_sites_far_from_the_data_are_refused_unless_they_are_meant(run):
    for sites in {"x": X[:, 1], "y": X[:, 0]}, {"x": X[:, 0] / 1000, "y": X[:, 1] / 1000}:
        assert "far from the data" in run("predict m.npz t.csv", 1, **sites).err
        assert table(run("predict m.npz t.csv --as-is x", **sites))["mean"].notna().all()


def test_a_map_does_not_overlay_times(run):
    run(f"{FIT} --time day -o m.npz", day=np.arange(40))
    visits = {"x": X[np.arange(40) // 2, 0], "y": X[np.arange(40) // 2, 1], "day": range(40)}
    assert "overlay" in run("predict m.npz t.csv --plot p.png", 1, **visits).err


def test_classes_come_from_text_or_the_option(run):
    said = run(f"{FIT} --covariates soil --classes zone", zone=np.resize(["1", "2.0", "2"], 40))
    covariates = run.calls[0].covariates
    assert covariates["soil"].tolist() == SOIL.tolist()
    assert covariates["zone"].tolist() == np.resize(["1", "2", "2"], 40).tolist()
    assert "warning: in column" not in said.err
    for cells in ["?", *range(39)], [0, 1, "?", "-"] * 10, ["3 m", "4 m"] * 20:
        assert "is not a number" in run(f"{FIT} --covariates soil", 1, soil=cells).err


def test_groups_reach_the_fit_as_labels(run):
    lab = np.resize(["7", "A", "7.0", ""], 40)
    said = run(f"{FIT} --groups lab --fix group_variances=0.5 --shared 8", lab=lab)
    call = run.calls[0]
    assert call.groups["lab"].tolist() == np.resize(["7", "A", "7"], 30).tolist()
    assert (call.covariates, call.shared, call.fixed["group_variances"].tolist()) == (
        None,
        8,
        [0.5],
    )
    assert "left out 10 of 40 rows" in said.err
    assert "given twice" in run(f"{FIT} --groups soil --covariates soil", 1).err


@pytest.mark.thorough
def test_a_map_with_groups_is_for_a_known_or_a_new_level(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SURVEY.assign(zinc=LOG).to_csv("t.csv", index=False)
    SURVEY[:3].assign(soil=["clay", "peat", ""]).to_csv("s.csv", index=False)
    SURVEY[["x", "y"]][:3].to_csv("plain.csv", index=False)
    assert main(f"{FIT} --groups soil --holdout 0.2 -o m.npz".split()) == 0
    assert "3 levels of soil" in capsys.readouterr().out
    model = jc.load("m.npz")
    for sites, labels, note in [
        ("s.csv", ["clay", "new", "new"], "never saw 'peat'"),
        ("plain.csv", None, "--at 'soil=LABEL'"),
        ("plain.csv --at soil=sand", ["sand"] * 3, "Predicting"),
    ]:
        assert main(f"predict m.npz {sites} --interval field".split()) == 0
        said, (mean, variance) = capsys.readouterr(), model.predict(X[:3], groups=labels)
        assert_allclose(table(said)[["mean", "sd"]].T, [mean, variance**0.5], rtol=1e-5)
        assert note in said.err


def test_a_level_that_the_fit_never_saw_is_named(run):
    soil = ["peat", *SOIL[1:]]
    run(f"{FIT} --covariates soil -o m.npz", soil=soil, zinc=np.r_[np.nan, LOG[1:]])
    said = run("predict m.npz t.csv", 1, soil=soil).err
    assert "line 2, column 'soil': 'peat' is a level that the fit never saw" in said
    found = table(run("predict m.npz t.csv --missing peat", soil=soil))
    assert found["mean"].isna().tolist() == [True] + [False] * 39


def test_held_values_reach_the_fit(run):
    Path("f.toml").write_text('fix = ["noise=1", "lengthscale=30,40"]')
    run.result = lambda kernel: SimpleNamespace(kernel=kernel, summary=str)
    run(f"{FIT} --separate-lengths --config f.toml --fix noise=0")
    held = {name: value.tolist() for name, value in run.calls[0].fixed.items()}
    assert held == {"noise": 0, "lengthscale": [30, 40]}


@pytest.mark.parametrize(
    ("line", "status", "phrase"),
    [
        (f"{FIT} --fix nugget=0", 2, "lengthscale, variance, noise, mean"),
        (f"{FIT} --fix noise=0,5", 2, "decimal point"),
        (f"{FIT} --fix noise=nan", 2, "NAME=NUMBER"),
        (f"{FIT} --log --family gamma", 2, "does not go with"),
        (f"{FIT} --log --offset x", 1, "Give its logarithm"),
        (f"{FIT} --classes x", 1, "given twice"),
        (f"{FIT} --plot t.csv", 2, "must end in one of .png"),
        (f"{FIT} -o p.png --plot p.png", 1, "also another output"),
        (f"{GRID} --cell-size 0.01", 1, "at most 10,000,000"),
        (f"{GRID} --cell-size 5000", 1, "needs 2 each way"),
        (f"{GRID} --cell-size 50 --grid 9", 2, "only one"),
        (f"{GRID} --grid 9 -o m.tif --crs EPSG:28992", 1, "does not convert"),
        (f"{GRID} --grid 9 --mask t.csv", 1, "GeoPackage"),
        (f"{GRID} --grid 9 --mask none.shp", 1, "No such file"),
        ("predict m.npz t.csv --mask a.shp", 2, "in place of the sites"),
    ],
)
def test_mistakes(run, line, status, phrase):
    assert phrase in run(line, status).err


def test_dates_for_a_model_of_numeric_times(run):
    run(f"{FIT} --time day -o m.npz", day=np.arange(40))
    for line in "predict m.npz t.csv", "predict m.npz --grid 3 --at day=2020-03-04":
        assert "fitted to times given as numbers" in run(line, 1, day="2020-03-04").err


@pytest.mark.parametrize("name", ["t.gpkg", "t.shp", "t.geojson", "t.zip"])
def test_points_come_with_their_system(run, name):
    write_layer(name.replace("zip", "shp"), shapely.points(X))
    if name == "t.zip":
        with zipfile.ZipFile(name, "w") as archive:
            for suffix in "shp", "shx", "dbf", "prj", "cpg":
                archive.write(f"t.{suffix}", f"folder/t.{suffix}")
    run(f"fit {name} --value zinc --covariates soil -o new.npz")
    assert_allclose(run.calls[0].x, X, rtol=1e-14)
    assert_allclose(run.calls[0].y, np.exp(LOG))
    assert run.calls[0].covariates["soil"].tolist() == SOIL.tolist()
    assert pyproj.CRS(jc.load("new.npz").metadata["command_line_v1"]["crs"]).to_epsg() == 25832


def test_degrees_are_on_the_sphere_and_metres_in_bare_geojson_are_not(run):
    for points in DEGREES, X:
        features = [
            {"type": "Feature", "geometry": {"type": "Point", "coordinates": p}, "properties": v}
            for p, v in zip(points.tolist(), [{"y": value} for value in LOG], strict=True)
        ]
        features[0]["geometry"] = None
        Path("t.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        assert "feature 1." in run("fit t.json --value y").err
        assert_array_equal(run.calls[-1].x, points[1:])
        assert isinstance(run.calls[-1].kernel, jc.Sphere) == (points is DEGREES)
    del features[3]["type"]
    Path("t.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert "39 of its 40 features" in run("fit t.json --value y", 1).err


def test_sites_are_reprojected_whatever_their_attributes_say(run):
    write_layer("s.gpkg", shapely.points(DEGREES), "EPSG:4326", SURVEY.assign(x=0.0))
    found, expected = table(run("predict m.npz s.gpkg")), table(run("predict m.npz t.csv"))
    assert_allclose(found[["x", "y", "mean"]], expected[["x", "y", "mean"]], rtol=1e-6)
    assert not found["original_x"].any()


def test_a_mask_in_another_system_limits_square_cells(run, fitted):
    west, south = 400_000, 5_757_000
    ring = shapely.box(10, 10, 690, 590) - shapely.box(110, 110, 290, 290)
    ring = shapely.affinity.translate(ring, west, south)
    ring = shapely.transform(ring, TO_DEGREES, interleaved=False)
    write_layer("a.gpkg", [ring], "EPSG:4326", layer="area")
    write_layer("a.gpkg", shapely.points(X), layer="samples")
    run(f"{GRID} --cell-size 100 --mask a.gpkg -o m.tif")
    with rasterio.open("m.tif") as raster:
        assert (raster.crs.to_epsg(), raster.res) == (25832, (100, 100))
        assert tuple(raster.bounds) == (west, south, west + 700, south + 600)
        mean = raster.read(1, masked=True)[::-1]
    assert np.argwhere(mean.mask).tolist() == [[1, 1], [1, 2], [2, 1], [2, 2]]
    cells = table(run(f"{GRID} --cell-size 100 --mask a.gpkg"))
    assert_allclose(mean.compressed(), cells["mean"])
    log = fitted[1].predict(cells[["x", "y"]].to_numpy(), cells[["soil"]]).mean
    assert_allclose(cells["median"], np.exp(log))


def test_a_shapefile_is_neither_overwritten_nor_read_in_part(run):
    write_layer("t.shp", shapely.points(X))
    assert "also an input" in run("fit t.shp --value zinc -o t.dbf", 1).err
    Path("t.shp").write_bytes(Path("t.shp").read_bytes()[:500])
    assert "cut short" in run("fit t.shp --value zinc", 1).err


def test_unsuitable_layers_are_explained(run, monkeypatch):
    for layer in "a", "b":
        write_layer("t.gpkg", shapely.points(X), layer=layer)
    write_layer("t.gpkg", [shapely.box(0, 0, 9, 9)], layer="far")
    line = "fit t.gpkg --value zinc"
    assert "'a' (Point), 'b' (Point), 'far' (Polygon)" in run(line, 1).err
    assert "UTM zone 32N" in run(f"{line} --layer b").err
    assert "layer 'far' has polygons" in run(f"{line} --layer far", 1).err
    assert "not in degrees" in run(f"{line} --layer a --lonlat", 1).err
    assert "far from the data" in run(f"{GRID} --grid 5 --mask t.gpkg", 1).err
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    assert "gis extra" in run(line, 1).err
