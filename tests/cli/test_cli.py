"""The installed `jaxchol` command, end to end.

Most tests call its entry point in this process, where compiled code is shared; a few start it.
"""

import csv
import gzip
import io
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from datetime import date, timedelta
from importlib.metadata import entry_points, version
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import Mock

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.io import netcdf_file

import jaxchol as jc
from jaxchol._cli.commands import holdout
from jaxchol._cli.tables import rasters, systems, writing

COMMAND = shutil.which("jaxchol", path=sysconfig.get_path("scripts"))
main = entry_points(group="console_scripts")["jaxchol"].load()

NAMES = ["well", "east", "north", "depth", "date", "sigma"]
FIT = ["--coords", "east", "north", "--value", "depth", "-k", "5"]


def make_rows(count=40):
    random = np.random.default_rng(0)
    east, north = random.uniform(0, 1000, (2, count))
    depth = 10 * np.sin(east / 300) * np.cos(north / 400) + random.normal(0, 0.5, count)
    return [
        [
            f"Düren-{i}",
            round(400_000 + float(east[i]), 1),
            round(5_757_000 + float(north[i]), 1),
            round(float(depth[i]), 2),
            date(2020, 3, 1) + timedelta(days=i % 20),
            (i % 3 + 1) / 10,
        ]
        for i in range(count)
    ]


ROWS = make_rows()
X = np.array([row[1:3] for row in ROWS])
Y = np.array([row[3] for row in ROWS])


def text(separator=",", names=NAMES, rows=ROWS):
    return "".join(separator.join(map(str, row)) + "\n" for row in [names, *rows])


def xlsx():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["Wells of 2020"], [], NAMES, *ROWS]:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


FORMS = {
    "semicolons": text(";"),
    "tabs": text("\t"),
    "spaces": text("   ").replace("\n", " \n "),
    "decimal commas": text(";").replace(".", ","),
    "utf-8 with a mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "windows code page": text().encode("cp1252"),
    "windows line ends": text().replace("\n", "\r\n"),
    "mac line ends": text().replace("\n", "\r"),
    "quoted header": text(names=[f'"{name}"' for name in NAMES]),
    "case and spaces": text(names=[f" {name.upper()} " for name in NAMES]),
    "title and comment": "Wells, by east and north\n# exported 2020\n\n" + text(),
    "empty rows": text(rows=[[], *ROWS[:9], [""] * 6, [" "], *ROWS[9:], []]),
    "extra text column": text(names=[*NAMES, "note"], rows=[[*row, '"a, b"'] for row in ROWS]),
    "gzip": gzip.compress(text().encode()),
    "xlsx": xlsx(),
    "row of units": text(rows=[["", "m", "m", "m", "UTC", "m"], *ROWS]),
    "gslib": "Wells\n6\n" + "\n".join(NAMES) + "\n" + text(" ").partition("\n")[2],
}


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


def write(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


@pytest.fixture(scope="module")
def saved_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    table, path = write(folder / "wells.csv", text()), folder / "model.npz"
    assert main(["fit", str(table), *FIT, "-o", str(path)]) == 0
    return path


@pytest.fixture
def model(saved_model, run):
    return jc.load(shutil.copy(saved_model, "model.npz"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Call the command in a folder that holds wells.csv."""
    monkeypatch.chdir(tmp_path)
    write("wells.csv", text())

    def call(*arguments):
        capsys.readouterr()
        return Result(main(list(arguments)), *capsys.readouterr())

    return call


@pytest.fixture
def fit_calls(monkeypatch, model):
    """Record what reaches `jc.fit`, where a fit of a new shape would only add compilation."""
    calls = []

    def record(kernel, x, y, **options):
        calls.append({"kernel": kernel, "x": x, "y": y, **options})
        return model

    monkeypatch.setattr(jc, "fit", record)
    return calls


def start(*arguments, **environment):
    done = subprocess.run(
        arguments, capture_output=True, encoding="utf-8", env=os.environ | environment, timeout=250
    )
    return Result(done.returncode, done.stdout, done.stderr)


def assert_refused(result, *phrases):
    assert result.status in (1, 2)
    assert result.out == ""
    message = result.err.splitlines()[-1]
    assert message.startswith("jaxchol: error: ")
    for phrase in phrases:
        assert phrase in message


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_and_version_load_no_heavy_library(arguments):
    result = start(COMMAND, *arguments, PYTHONPROFILEIMPORTTIME="1")
    assert result.status == 0
    assert (version("jaxchol") if "--version" in arguments else "examples:") in result.out
    imported = {line.rpartition("|")[2].strip() for line in result.err.splitlines()}
    assert "jaxchol._cli" in imported
    assert not imported & {"jax", "pandas", "numpy", "matplotlib"}


def test_a_mistake_is_one_line_from_a_real_process(run):
    result = start(sys.executable, "-m", "jaxchol", "fit", "wells.csv", *FIT, "--value", "deep")
    assert_refused(result, "no column 'deep'", "'well', 'east', 'north', 'depth'")
    assert len(result.err.splitlines()) == 1


def test_a_real_process_predicts_and_fills_the_cache(run, model, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    cache = dict.fromkeys(["XDG_CACHE_HOME", "LOCALAPPDATA", "HOME"], str(tmp_path / "home"))
    arguments = ["predict", "model.npz", write("sites.txt", FORMS["utf-16"])]
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    result = start(COMMAND, *arguments, **cache, PYTHONIOENCODING="ascii")
    pd.testing.assert_frame_equal(result.table(), run(*arguments).table(), rtol=1e-8)
    assert list((tmp_path / "home").rglob("jaxchol/*"))


def test_fit_is_the_librarys_fit(run, model, monkeypatch):
    expected = jc.fit(jc.Matern(nu=1.5), X, Y, k=5)
    assert model.log_likelihood == pytest.approx(expected.log_likelihood)
    monkeypatch.setattr(jc, "fit", Mock(return_value=model))
    assert run("fit", "wells.csv", *FIT).out == expected.summary() + "\n"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(run, fit_calls, form):
    write("form", FORMS[form])
    assert run("fit", "form", *FIT, "-o", "form.npz").status == 0
    np.testing.assert_array_equal(fit_calls[0]["x"], X)
    np.testing.assert_array_equal(fit_calls[0]["y"], Y)
    table = run("predict", "form.npz", "form").table().rename(columns=str.lower)
    clean = run("predict", "model.npz", "wells.csv").table()
    pd.testing.assert_frame_equal(table[clean.columns], clean, rtol=1e-12)


@pytest.mark.parametrize("interval", ["field", "observation"])
def test_predict_adds_the_librarys_prediction(run, model, interval):
    result = run("predict", "model.npz", "wells.csv", "--interval", interval, "--level", "0.9")
    table, expected = result.table(), model.predict(X)
    sd = np.sqrt(expected.variance + model.noise * (interval == "observation"))
    assert list(table) == [*NAMES, "mean", "sd", "lower", "upper"]
    assert [line.rsplit(",", 4)[0] for line in result.out.splitlines()] == text().splitlines()
    np.testing.assert_allclose(table["mean"], expected.mean)
    np.testing.assert_allclose(table["sd"], sd)
    np.testing.assert_allclose(table["upper"] - table["mean"], 1.644854 * sd, rtol=1e-6)
    np.testing.assert_allclose(table["mean"] - table["lower"], 1.644854 * sd, rtol=1e-6)


def test_missing_values_leave_a_fit_but_keep_their_row(run, model, fit_calls):
    gaps = [["a", "NA", 5, 1, "", ""], ["b", 5, "-999.0", 1, "", ""]]
    write("gaps.csv", text(rows=[ROWS[0], *gaps, *ROWS[1:]]))
    fitted = run("fit", "gaps.csv", *FIT, "--missing", "-999", "--missing", "-1e30", "-o", "m.npz")
    assert "left out 2 of 42 rows for a missing value in 'east', 'north': lines 3, 4" in fitted.err
    np.testing.assert_array_equal(fit_calls[0]["y"], Y)
    predicted = run("predict", "m.npz", "gaps.csv")
    assert predicted.out.splitlines()[2:4] == ["a,NA,5,1,,,,,,", "b,5,-999.0,1,,,,,,"]
    np.testing.assert_allclose(predicted.table()["mean"].dropna(), model.predict(X).mean)


def test_an_undeclared_code_stops_the_fit_unless_it_is_meant(run, fit_calls):
    write("t", text(rows=[*ROWS, ["c", *X[0], -999, "", ""]]))
    assert_refused(run("fit", "t", *FIT), "line 42", "--missing -999.", "--as-is depth")
    assert not fit_calls
    assert "warning" not in run("fit", "t", *FIT, "--as-is", "Depth").err
    assert fit_calls[0]["y"][-1] == -999


def test_holdout_scores_rows_that_the_fit_never_saw(run, model, fit_calls):
    result = run("fit", "wells.csv", *FIT, "--holdout", "0.25")
    assert [len(call["y"]) for call in fit_calls] == [40, 30]
    held_out = ~np.isin(X[:, 0], fit_calls[1]["x"][:, 0])
    errors = np.asarray(model.predict(X).mean)[held_out] - Y[held_out]
    assert "10 held-out rows" in result.out
    rmse = next(line.split()[1] for line in result.out.splitlines() if "RMSE" in line)
    assert float(rmse) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-4)


def test_a_toml_file_gives_options_and_the_command_line_wins(run, fit_calls):
    settings = 'k = 9\nkernel = "exponential"\nvalue = "depth"\nerror_sd = "sigma"\n'
    write("fit.toml", (settings + 'coords = ["east", "north"]').encode("utf-8-sig"))
    assert run("fit", "wells.csv", "-k", "7", "--config", "fit.toml").status == 0
    (call,) = fit_calls
    assert (call["k"], call["kernel"].nu) == (7, 0.5)
    np.testing.assert_array_equal(call["x"], X)
    np.testing.assert_allclose(call["known_noise"][:3], [0.01, 0.04, 0.09])


@pytest.mark.parametrize(
    ("settings", "phrase"),
    [
        ("colour = 1", "unknown key 'colour'"),
        ("k = 2.5", "key 'k'"),
        ("lonlat = 'yes'", "true or false"),
        ("time = ['a', 'b']", "key 'time'"),
        ("k = ", "not TOML"),
    ],
)
def test_a_bad_toml_file_names_the_key(run, settings, phrase):
    assert_refused(run("fit", "wells.csv", "--config", write("f.toml", settings)), "f.toml", phrase)


def test_grid_and_map(run, model):
    result = run("predict", "model.npz", "--grid", "6", "-o", "grid.csv.gz", "--plot", "map.png")
    assert (result.status, result.out) == (0, "")
    grid = pd.read_csv("grid.csv.gz")
    points = grid[["east", "north"]].to_numpy()
    assert len(grid) == 36
    np.testing.assert_allclose(points[:6, 0], np.linspace(X[:, 0].min(), X[:, 0].max(), 6))
    np.testing.assert_allclose(points[::6, 1], np.linspace(X[:, 1].min(), X[:, 1].max(), 6))
    np.testing.assert_allclose(grid["mean"], model.predict(points).mean, atol=1e-6)
    assert imread("map.png").std() > 0.1


@pytest.mark.thorough
def test_space_and_time_across_the_date_line(run, monkeypatch):
    lon, lat = (X[:, 0] - 400_000) / 100 + 175, (X[:, 1] - 5_757_000) / 100
    table = pd.DataFrame(ROWS, columns=NAMES).assign(lon=(lon + 180) % 360 - 180, lat=lat)
    table.to_csv("sea.csv", index=False)
    options = "--coords lon lat --lonlat --time date --value depth --covariates LAT -k 5 -o sea.npz"
    assert run("fit", "sea.csv", *options.split(), "--error-sd", "sigma").status == 0
    model = jc.load("sea.npz")
    np.testing.assert_array_equal(model.x[:, 2], np.array(table["date"], "M8[D]").astype(int))

    assert_refused(run("predict", "sea.npz", "--grid", "4"), "--at 'date=VALUE'")
    grid = run("predict", "sea.npz", "--grid", "4", "--at", "Date=2020-03-05").table()
    assert list(grid)[:3] == ["lon", "lat", "date"]
    np.testing.assert_allclose(grid["lon"][:4], np.linspace(lon.min(), lon.max(), 4))
    day = np.full(16, np.datetime64("2020-03-05").astype(int))
    points = np.column_stack([grid["lon"], grid["lat"], day])
    np.testing.assert_allclose(grid["mean"], model.predict(points, covariates=grid[["lat"]]).mean)

    on_grid = "predict", "sea.npz", "--grid", "4", "--at", "date=2020-03-05", "-o", "sea.tif"
    assert_refused(run(*on_grid, "--crs", "EPSG:3857"), "does not convert")
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda self, path: (figures.append(self), path.touch()))
    assert run(*on_grid, "--plot", "sea.png").status == 0
    middle = np.radians(lat.min() + lat.max()) / 2
    assert figures[0].axes[0].get_aspect() == pytest.approx(1 / np.cos(middle))
    with rasterio.open("sea.tif") as raster:
        assert (raster.crs.to_epsg(), raster.tags()["at"]) == (4326, "date=2020-03-05")
        np.testing.assert_allclose([cell[0] for cell in raster.sample(points[:, :2])], grid["mean"])


def test_copied_columns_are_respelled_only_if_plainly_decimal(run, model):
    write("t", "east;north;a;b;c;d\n400500;5757500;-1,5;1,234;007;1,2,3\n")
    row = run("predict", "model.npz", "t").out.splitlines()[1]
    assert row.startswith('400500,5757500,-1.5,"1,234",007,"1,2,3",')


def test_carried_text_cannot_become_a_formula(run, model):
    notes = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "\t=A1", "-3.5", "-1e-3", "plain"]
    rows = [[notes[i % 8], *row[1:3], "x"] for i, row in enumerate(ROWS)]
    write("notes.csv", text(names=["=note", "east", "north", "Mean"], rows=rows))
    header, *found = csv.reader(io.StringIO(run("predict", "model.npz", "notes.csv").out))
    assert header[:5] == ["'=note", "east", "north", "Mean", "predicted_mean"]
    expected = ["'=1+1", "'@SUM(A1)", "'-2+3", "'+cmd", "'=A1", "-3.5", "-1e-3", "plain"]
    assert [row[0] for row in found[:8]] == expected
    assert min(float(row[4]) for row in found) < 0


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("fit wells.csv --value depth", "--coords is required"),
        ("fit nowhere.csv FIT", "nowhere.csv: No such file"),
        ("fit wells.csv FIT -k 201", "limit of 200"),
        ("fit wells.csv FIT --holdout 20", "between 0 and 1"),
        ("fit wells.csv FIT --holdout 0.99", "leave at least 3"),
        ("fit wells.csv FIT --encoding klingon", "'klingon' is unknown"),
        ("fit wells.csv FIT --value East", "given twice"),
        ("fit wells.csv FIT --covariates well", "column 'well' has 40 levels in 40 rows"),
        ("fit wells.csv FIT --value sigma --error-sd depth", "is negative"),
        ("fit wells.csv FIT --lonlat", "beyond 90 degrees"),
        ("fit wells.csv FIT -o ./wells.csv", "also an input"),
        ("fit wells.csv FIT -o nowhere/m.npz", "no folder"),
        ("fit wells.csv FIT -o .", "is a folder"),
        ("fit wells.csv FIT --family censored", "needs cells such as <0.5"),
        ("fit wells.csv FIT --family gamma --error-sd sigma", "for --family gaussian alone"),
        ("fit wells.csv FIT --anisotropic --lonlat", "need flat coordinates"),
        ("fit wells.csv FIT --anisotropic --separate-lengths", "only one of"),
        ("fit wells.csv FIT --block-size 100", "needs --holdout"),
        ("fit wells.csv FIT --holdout 0.2 --block-size 5km", "without a unit"),
        ("fit wells.csv FIT --holdout 0.2 --block-size 5000", "smaller --block-size"),
        ("predict model.npz wells.csv -o out.tif", "needs --grid"),
        ("predict model.npz --grid 5 --crs EPSG:4326", "outside the area of use"),
        ("predict model.npz wells.csv -o model.npz", "writes CSV"),
        ("predict model.npz --grid 5 -o out.nc --crs Mars", "not a coordinate reference system"),
        ("predict model.npz --grid 5 -o out.nc --at east=1", "the grid spans 1"),
        ("predict model.npz", "or --grid"),
        ("predict wells.csv model.npz", "wells.csv"),
        ("predict model.npz wells.csv -o wells.csv", "also an input"),
        ("predict model.npz wells.csv -o out.xlsx", "writes CSV"),
        ("predict model.npz wells.csv --plot map.doc", ".png"),
        ("predict model.npz wells.csv --at east=1", "--at cannot set it"),
        ("predict model.npz --grid 3163", "Use at most 3162"),
        ("predict model.npz --grid 5 --at depth=1", "no column 'depth'"),
    ],
)
def test_mistakes_get_one_message_and_change_nothing(run, model, arguments, phrase):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert_refused(run(*arguments.replace("FIT", " ".join(FIT)).split()), phrase)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_librarys_objections_name_the_columns(run):
    write("flat.csv", text(rows=[[*row[:3], 7, *row[4:]] for row in ROWS]))
    assert_refused(run("fit", "flat.csv", *FIT), "y is constant", "y: depth")


def test_a_link_to_the_input_is_not_an_output(run):
    os.link("wells.csv", "link.csv")
    assert_refused(run("fit", "wells.csv", *FIT, "-o", "link.csv"), "also an input")


def test_a_model_saved_from_python_has_no_column_names(run, model):
    model.save("plain.npz", metadata={})
    assert_refused(run("predict", "plain.npz", "wells.csv"), "does not name its columns")


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (OSError("disk"), 1)])
def test_a_broken_off_run_leaves_earlier_output_whole(run, model, monkeypatch, error, status):
    def fail(column):  # the header is written by then
        raise error

    write("out.csv", "earlier")
    write("map.png", "earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(writing, "_spelled", fail)
    result = run("predict", "model.npz", "wells.csv", "-o", "out.csv", "--plot", "map.png")
    assert result.status == status
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_counts_with_an_exposure(run, monkeypatch):
    hooks = np.arange(40) % 5 + 1.0
    counts = np.random.default_rng(0).poisson(hooks * np.exp(Y / 8))
    table = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "depth": counts, "hooks": hooks})
    table.to_csv("sets.csv", index=False)
    options = "--family", "poisson", "--exposure", "hooks"
    monkeypatch.setattr(jc, "fit", fit := Mock(wraps=jc.fit))
    assert run("fit", "sets.csv", *FIT, *options, "-o", "model.npz").status == 0
    np.testing.assert_array_equal(fit.call_args.args[2], counts)
    np.testing.assert_allclose(fit.call_args.kwargs["offset"], np.log(hooks))
    fit.return_value = model = jc.load("model.npz")  # fewer rows would only compile again
    assert isinstance(model.family, jc.families.Poisson)
    assert "Log score" in run("fit", "sets.csv", *FIT, *options, "--holdout", "0.2").out
    found = run("predict", "model.npz", "sets.csv", "--plot", "map.png").table()
    mean, variance = model.predict_response(X, offset=np.log(hooks))
    np.testing.assert_allclose(found[["mean", "sd"]].T, [mean, (variance - mean) ** 0.5], 1e-4)
    bounds = hooks * np.exp(model.predict(X).interval())
    np.testing.assert_allclose(found[["lower", "upper"]].T, bounds, 1e-4)
    new = run("predict", "model.npz", "sets.csv", "--interval", "observation").table()
    counted = model.predict_response(X, offset=np.log(hooks)).interval()
    np.testing.assert_array_equal(new[["lower", "upper"]].T, counted)
    assert "--at 'hooks=VALUE'" in run("predict", "model.npz", "--grid", "3").err


def test_values_outside_a_family_are_named_by_line(run):
    failure = run("fit", "wells.csv", *FIT, "--family", "poisson")
    assert failure.status == 1 and "line 2, column 'depth'" in failure.err
    wild = run("fit", "wells.csv", *FIT, "--value", "sigma", "--family=gamma", "--offset=north")
    assert "use --exposure" in wild.err
    assert run("fit", "wells.csv", *FIT, "--family", "binomial").status == 2


def test_proportions_reach_the_fit_unless_one_is_zero(run, fit_calls):
    rows = "east,north,depth\n0,0,0.1\n0,1,0.5\n1,0,0.9\n1,1,0.3\n"
    write("cover.csv", rows)
    assert run("fit", "cover.csv", *FIT, "--family", "beta").status == 0
    assert fit_calls[0]["family"] == "beta"
    write("cover.csv", rows + "2,2,0\n")
    failure = run("fit", "cover.csv", *FIT, "--family", "beta")
    assert failure.status == 1 and "line 6" in failure.err and "move it inwards" in failure.err


def test_trials_reach_the_fit(run, fit_calls):
    write("sick.csv", "east,north,depth,n\n0,0,1,4\n0,1,0,5\n1,0,NA,6\n1,1,7,7\n")
    assert run("fit", "sick.csv", *FIT, "--family", "binomial", "--trials", "n").status == 0
    assert fit_calls[0]["family"].trials.tolist() == [4, 5, 7]


@pytest.mark.thorough
def test_several_values_with_gaps(run):
    table = pd.DataFrame(
        {"east": X[:, 0], "north": X[:, 1], "depth": Y, "salt": 50 * Y + X[:, 0] % 9}
    )
    table.loc[::2, "depth"] = np.nan
    table.to_csv("two.csv", index=False)
    fitted = run(
        "fit", *FIT, "-o", "model.npz", "--holdout=0.2", "--value", "depth", "salt", "two.csv"
    )
    assert "0 is depth, 1 is salt" in fitted.out and "salt, in 8 rows" in fitted.out
    found = run("predict", "model.npz", "two.csv", "--plot", "salt.png", "--value", "salt").table()
    np.testing.assert_allclose(found["depth_mean"], Y, atol=0.3)
    expected = jc.load("model.npz").predict(np.column_stack([X, np.ones(40)]))
    np.testing.assert_allclose(found["salt_sd"] ** 2, expected.variance, rtol=1e-4)


def test_wild_values_are_reported_with_their_lines(run, fit_calls):
    assert "warning" not in run("fit", "wells.csv", *FIT, "--time", "date").err
    rows = [list(row) for row in ROWS]
    rows[3][3], rows[8][3], rows[20][3] = 88888, 88888, -450.5
    rows[5][1], rows[6][4] = 40_100, date(2002, 3, 1)
    result = run("fit", write("t", text(rows=rows)), *FIT, "--time", "date")
    east, day, depth = result.err.splitlines()
    assert "warning: t, line 7, column 'east': '40100' is far from the other values" in east
    assert "warning: t, line 8, column 'date': '2002-03-01' is far" in day
    assert "error: t, line 5, column 'depth': '88888' is far from the other values" in depth
    assert "'88888' (line 10), '-450.5' (line 22)" in depth
    for option in "--as-is=depth", "--family=student-t":
        assert run("fit", "t", *FIT, "--one-length", option).status == 0
        assert fit_calls[-1]["y"][3] == 88888


def test_the_tail_of_skewed_values_is_no_mistake(run, fit_calls):
    skewed = np.exp(np.random.default_rng(0).normal(0, 1.5, 40))
    for largest, status in (10 * skewed.max(), 0), (1e12, 1):
        write("t", text(names=NAMES[1:4], rows=np.column_stack([X, [largest, *skewed[1:]]])))
        result = run("fit", "t", *FIT)
        assert "line 2, column 'depth'" in result.err and result.status == status


def test_all_problems_are_reported_in_one_run(run):
    rows = [list(row) for row in ROWS] + [["Total", 1, 2, 3, "", ""]]
    rows[1][3], rows[2][3], rows[3][3], rows[4][3] = "dry", "1.2.3", ">50", 88888
    rows[5][1], rows[6][2], rows[7][4], rows[8][5] = "?", "<5", "2020-02-30", -0.1
    rows[9], rows[10], rows[11] = rows[9][:4], rows[10][:5], [*rows[11], "extra"]
    options = "--time", "date", "--error-sd", "sigma"
    result = run("fit", write("t", text(rows=rows)), *FIT, *options)
    assert (result.status, result.out) == (1, "")
    errors = result.err.splitlines()
    assert all(error.startswith("jaxchol: error: t, line ") for error in errors)
    lines = re.findall(r"line (\d+)", "".join(errors))
    assert sorted(map(int, lines)) == [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 42]


CENSORED = [[*row[:3], row[3] if row[3] > -1 else "< -1", *row[4:]] for row in ROWS]


def test_cells_below_a_limit_are_fitted_as_censored(run, fit_calls):
    result = run("fit", write("low.csv", text(rows=CENSORED)), *FIT)
    assert f"{(Y <= -1).sum()} of 40 rows are below a detection limit" in result.err
    (call,) = fit_calls
    np.testing.assert_array_equal(call["y"], np.maximum(Y, -1))
    np.testing.assert_array_equal(call["y"] <= call["family"].limit, Y <= -1)


@pytest.mark.thorough
def test_a_censored_fit_is_the_librarys(run):
    write("low.csv", text(rows=CENSORED))
    result = run("fit", "low.csv", *FIT, "-o", "low.npz")
    expected = jc.fit(jc.Matern(), X, np.maximum(Y, -1), 5, family=jc.families.Censored(-1.0))
    assert result.out == expected.summary() + "\n"
    assert run("predict", "low.npz", "low.csv").table()["mean"][Y < -2].max() < -1


def test_each_censored_cell_has_its_own_limit(run, fit_calls):
    write("t", "east,north,depth,lod\n0,0,<6,\n0,1,0,-1\n1,0,<0.5,9\n1,1,2,3\n")
    for options, below in ([], [1, 0, 1, 0]), (["--limit", "lod"], [1, 0, 1, 1]):
        assert run("fit", "t", *FIT, "--family", "censored", *options).status == 0
        y, limit = fit_calls[-1]["y"], fit_calls[-1]["family"].limit
        assert y.tolist() == [6, 0, 0.5, 2] and (y <= limit).tolist() == below
        assert limit[::2].tolist() == [6, 0.5]


def test_censored_values_that_would_be_negative_stop_the_fit(run, fit_calls):
    for cells, is_skewed in (["<20", 21, 22, 24], False), (["<1", 2, 9, 20], True):
        write("t", text(names=NAMES[1:4], rows=[[i, i % 2, cell] for i, cell in enumerate(cells)]))
        result = run("fit", "t", *FIT)
        assert (result.status, "Pass --log" in result.err) == (is_skewed, is_skewed)
    for option, y in ("--log", np.log([1, 2, 9, 20])), ("--as-is=depth", [1, 2, 9, 20]):
        assert run("fit", "t", *FIT, option).status == 0
        np.testing.assert_allclose(fit_calls[-1]["y"], y)


def test_censoring_that_cannot_be_fitted_names_the_cause(run, fit_calls):
    write("low.csv", text(rows=CENSORED))
    for option in "--error-sd=sigma", "--family=student-t":
        result = run("fit", "low.csv", *FIT, option)
        assert_refused(result, "detection limit", "--family censored", option.partition("=")[0])
        assert "--missing" not in result.err
    assert_refused(run("fit", "low.csv", *FIT, "--missing", "< -1"), "biases the fit upwards")
    assert run("fit", "low.csv", *FIT, "--missing", "< -1", "--as-is=depth").status == 0
    np.testing.assert_array_equal(fit_calls[0]["y"], Y[Y > -1])


def held_out(fit_calls):
    """The points that the last fit saw, and the others."""
    everything, training = (call["x"] for call in fit_calls[-2:])
    is_seen = (everything[:, None] == training).all(axis=2).any(axis=1)
    return training, everything[~is_seen]


@pytest.fixture
def unscored(monkeypatch):
    monkeypatch.setattr(holdout, "_scores", lambda *arguments: {})


def test_holdout_takes_whole_sites(run, fit_calls, unscored):
    visits = [[*row[:4], date(2020, month, 1), 1] for month in (1, 2, 3) for row in ROWS]
    result = run("fit", write("t", text(rows=visits)), *FIT, "--time", "date", "--holdout", "0.25")
    assert "30 held-out rows at 10 of 40 sites" in result.out
    training, others = held_out(fit_calls)
    assert len(others) == 30 and not np.isin(others[:, 0], training[:, 0]).any()


def test_holdout_knows_a_site_by_either_longitude(run, fit_calls, unscored):
    rows = [[lon + turn, 51, lon] for lon in (-0.1, -1.3, -2.7, -3.9) for turn in (0, 360)]
    write("t", text(names=NAMES[1:4], rows=rows))
    assert (
        "2 held-out rows at 1 of 4 sites" in run("fit", "t", *FIT, "--lonlat", "--holdout=.25").out
    )


def test_holdout_of_one_station_takes_whole_times(run, fit_calls, unscored):
    write("t", text(rows=[["a", 1, 2, *row[3:]] for row in ROWS]))
    assert "at 5 of 20 times" in run("fit", "t", *FIT, "--time=date", "--holdout=0.25").out


def test_holdout_takes_whole_blocks(run, fit_calls, unscored):
    result = run("fit", "wells.csv", *FIT, "--holdout", "0.25", "--block-size", "350")
    training, others = ({*map(tuple, (x - X.min(axis=0)) // 350)} for x in held_out(fit_calls))
    assert others and not others & training
    assert f"in {len(others)} of {len(others | training)} blocks" in result.out


def test_blocks_on_the_sphere_are_in_km(run, fit_calls, unscored):
    # At 60 degrees north, 8 degrees east are 445 km.
    write("t", text(names=NAMES[1:4], rows=[[lon, 60, lon] for lon in np.arange(0, 8, 0.1)]))
    result = run("fit", "t", *FIT, "--lonlat", "--holdout=0.2", "--block-size=100")
    assert "in 1 of 5 blocks" in result.out


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_separator_cuts_a_formula_out_of_text(tmp_path, separator):
    notes = ["a\r=1+1", "a;=1+1;", "a\t@b", "a\n+b", 'a; "=1+1"', "a,=1+1", "a;b", "a\rb", "1;-2"]
    cells = [np.full(9, 1.5), np.array(notes, object), np.full(9, np.nan)]
    writing.write_csv(tmp_path / "t", ["x", "n;=1", "y"], cells)
    with (tmp_path / "t").open(newline="") as file:
        rows = list(csv.reader(file, delimiter=separator))
    assert not [cell for row in rows for cell in row if re.match(r'[ "]*[=+@]', cell)]
    if separator == ",":
        assert [row[1].replace("'", "") for row in rows] == ["n;=1", *notes]
        assert rows[-3:] == [["1.5", note, ""] for note in notes[-3:]]
        assert ',"a;b",' in (tmp_path / "t").read_text()


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz"])
def test_output_is_packed_as_its_name_says(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(writing, "_ROWS_PER_WRITE", 7)
    writing.write_csv(path := tmp_path / f"t.csv.{suffix}", ["x", "y"], list(X.T / 3))
    np.testing.assert_array_equal(np.loadtxt(path, delimiter=",", skiprows=1), X / 3)


@pytest.mark.thorough
def test_anisotropy_finds_the_direction_of_ridges(run):
    along, across = [[0.8, 0.6], [-0.6, 0.8]] @ (X - X.mean(axis=0)).T
    ridges = np.sin(across / 100) + np.sin(along / 500) + Y / 100
    write("t", text(names=NAMES[1:4], rows=np.column_stack([X, ridges])))
    result = run("fit", "t", *FIT, "--anisotropic", "--reml", "-o", "m.npz")
    assert "by restricted maximum likelihood" in result.out
    found = re.findall(r"^  (\S+) +\((\S+), (\S+)\)$", result.out, re.MULTILINE)
    lengths, directions = np.hsplit(np.array(found, float), [1])
    np.testing.assert_allclose(directions, [[0.8, 0.6], [-0.6, 0.8]], atol=0.1)
    assert lengths[0] > 3 * lengths[1]
    kernel = jc.load("m.npz").kernel
    correlations = kernel(np.zeros((1, 2)), lengths * directions)[0] / kernel.kernel.variance
    np.testing.assert_allclose(correlations, (1 + 3**0.5) * np.exp(-(3**0.5)), rtol=5e-3)


def test_a_length_for_each_coordinate(run, model, monkeypatch):
    def fit(kernel, x, y, **options):
        assert np.shape(kernel.lengthscale) == (2,) and not options["reml"]
        fitted = jc.Matern(lengthscale=np.array([250.0, 40.0]))
        return SimpleNamespace(kernel=fitted, summary=model.summary)

    monkeypatch.setattr(jc, "fit", fit)
    result = run("fit", "wells.csv", *FIT, "--separate-lengths")
    assert "Lengths: 250 along east, 40 along north." in result.out


def test_a_grid_as_geotiff_and_netcdf(run, model):
    on_grid = "predict", "model.npz", "--grid", "6"
    grid, results = run(*on_grid).table(), ("mean", "sd", "lower", "upper")
    points = grid[["east", "north"]].to_numpy()
    for name in "map.tif", "map.nc":
        assert run(*on_grid, "-o", name, "--crs", "EPSG:25832").status == 0
    with rasterio.open("map.tif") as raster:
        assert (raster.crs.to_epsg(), raster.descriptions) == (25832, results)
        np.testing.assert_allclose(list(raster.sample(points)), grid[list(results)])
        np.testing.assert_allclose(raster.xy(0, 0), [X[:, 0].min(), X[:, 1].max()], rtol=1e-12)
    with netcdf_file("map.nc", mmap=False) as file:
        east, north = np.meshgrid(file.variables["x"][:], file.variables["y"][::-1])
        np.testing.assert_allclose(np.column_stack([east.ravel(), north.ravel()]), points, 1e-12)
        np.testing.assert_allclose(file.variables["sd"][::-1].ravel(), grid["sd"])
        mapping = file.variables[file.variables["sd"].grid_mapping.decode()]
        assert b"UTM zone 32N" in mapping.crs_wkt
    assert "Without --crs" in run(*on_grid, "-o", "map.tif").err


def test_netcdf_takes_any_names_and_western_longitudes(tmp_path):
    ticks = {"Länge": np.array([250.0, 251.0]), "Breite": np.array([40.0, 41.0])}
    layers = {
        name: np.full(4, i) for i, name in enumerate(["NO3 mg/L", "NO3 mg L", "深_sd", "2_sd"])
    }
    crs = systems.reference_system(None, lonlat=True)
    rasters.write_raster(tmp_path / "t.nc", ticks, layers, crs, {"title": "深"})
    with netcdf_file(tmp_path / "t.nc", mmap=False) as file:
        assert file.variables["x"][:].tolist() == [-110, -109]
        found = {
            v.long_name.decode(): v[0, 0] for v in file.variables.values() if len(v.shape) == 2
        }
    assert found == {name: values[0] for name, values in layers.items()}


def test_a_merged_measurement_is_not_counted_twice(run, fit_calls):
    book = openpyxl.load_workbook(io.BytesIO(xlsx()))
    book.active.merge_cells("B4:B5")
    book.save("t.xlsx")
    assert run("fit", "t.xlsx", *FIT).status == 0
    np.testing.assert_array_equal(fit_calls[0]["x"][:3, 0], X[[0, 0, 2], 0])
    book.active.merge_cells("D4:D5")
    book.save("t.xlsx")
    assert_refused(run("fit", "t.xlsx", *FIT), "line 5, column 'depth'", "merged")


def test_a_model_sent_to_standard_output_comes_alone(run, fit_calls):
    original = os.dup(1)
    with open("sent.npz", "wb") as file:
        os.dup2(file.fileno(), 1)
        try:
            result = run("fit", "wells.csv", *FIT, "-o", "/dev/stdout")
        finally:
            os.dup2(original, 1)
            os.close(original)
    assert result.out == "" and "Log-likelihood" in result.err
    np.testing.assert_array_equal(jc.load("sent.npz").y, Y)


def test_predictions_add_to_a_file_that_the_shell_opened(run, model):
    with open(write("all.csv", "earlier\n"), "ab") as file, open("wells.csv", "ab") as sites:
        predict = "predict", "model.npz", "wells.csv"
        assert run(*predict, "-o", f"/dev/fd/{file.fileno()}").status == 0
        assert_refused(run(*predict, "-o", f"/dev/fd/{sites.fileno()}"), "also an input")
    assert Path("all.csv").read_text("utf-8") == "earlier\n" + run(*predict).out


def test_a_raster_without_its_library_names_the_extra(run, model, monkeypatch):
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    assert_refused(run("predict", "model.npz", "--grid", "6", "-o", "map.tif"), "gis extra")
