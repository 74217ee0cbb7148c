"""The installed `jaxchol` command, end to end.

Most tests call its entry point in this process, where compiled code is shared; a few start it.
"""

import csv
import gzip
import io
import os
import shutil
import subprocess
import sys
import sysconfig
from datetime import date, timedelta
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.image import imread

import jaxchol as jc
from jaxchol._cli.commands import runtime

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
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime, "start", jc.setup)
        assert main(["fit", str(table), *FIT, "-o", str(path)]) == 0
    return path


@pytest.fixture
def model(saved_model, run):
    return jc.load(shutil.copy(saved_model, "model.npz"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Call the command in a folder that holds wells.csv."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "start", jc.setup)  # the cache would outlive the test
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


def test_an_unwritable_cache_folder_is_passed_over(run, monkeypatch):
    for variable in ("XDG_CACHE_HOME", "LOCALAPPDATA", "HOME"):
        monkeypatch.setenv(variable, os.path.abspath("wells.csv"))
    assert runtime.cache_folder() is None


def test_fit_is_the_librarys_fit(run, model):
    expected = jc.fit(jc.Matern(nu=1.5), X, Y, k=5)
    assert model.log_likelihood == pytest.approx(expected.log_likelihood)
    assert run("fit", "wells.csv", *FIT).out == expected.summary() + "\n"


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(run, model, form):
    write("form", FORMS[form])
    assert run("fit", "form", *FIT, "-o", "form.npz").status == 0
    found = jc.load("form.npz")
    np.testing.assert_array_equal(found.x, X)
    np.testing.assert_array_equal(found.y, Y)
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


def test_missing_values_leave_a_fit_but_keep_their_row(run, model):
    gaps = [["a", "NA", 5, 1, "", ""], ["b", 5, "-999.0", 1, "", ""]]
    write("gaps.csv", text(rows=[ROWS[0], *gaps, *ROWS[1:]]))
    fitted = run("fit", "gaps.csv", *FIT, "--missing", "-999", "--missing", "-1e30", "-o", "m.npz")
    assert "left out 2 of 42 rows for a missing value in 'east', 'north': lines 3, 4" in fitted.err
    np.testing.assert_array_equal(jc.load("m.npz").y, Y)
    predicted = run("predict", "m.npz", "gaps.csv")
    assert predicted.out.splitlines()[2:4] == ["a,NA,5,1,,,,,,", "b,5,-999.0,1,,,,,,"]
    np.testing.assert_allclose(predicted.table()["mean"].dropna(), model.predict(X).mean)


def test_an_undeclared_code_is_pointed_out(run, fit_calls):
    result = run("fit", write("t", text(rows=[*ROWS, ["c", 1, 2, -999, "", ""]])), *FIT)
    assert "--missing -999" in result.err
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


def test_space_and_time_across_the_date_line(run):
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
        ("fit wells.csv FIT --covariates well", "line 2, column 'well': 'Düren-0' is not a number"),
        ("fit wells.csv FIT --value sigma --error-sd depth", "is negative"),
        ("fit wells.csv FIT --lonlat", "beyond 360 degrees"),
        ("fit wells.csv FIT -o ./wells.csv", "also an input"),
        ("fit wells.csv FIT -o nowhere/m.npz", "no folder"),
        ("fit wells.csv FIT -o .", "is a folder"),
        ("predict model.npz", "or --grid"),
        ("predict wells.csv model.npz", "wells.csv"),
        ("predict model.npz wells.csv -o model.npz", "also an input"),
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
    def write_half(self, path, **options):
        path.write_text("east,nor")
        raise error

    write("out.csv", "earlier")
    write("map.png", "earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(pd.DataFrame, "to_csv", write_half)
    result = run("predict", "model.npz", "wells.csv", "-o", "out.csv", "--plot", "map.png")
    assert result.status == status
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_counts_with_an_exposure(run):
    hooks = np.arange(40) % 5 + 1.0
    counts = np.random.default_rng(0).poisson(hooks * np.exp(Y / 8))
    table = pd.DataFrame({"east": X[:, 0], "north": X[:, 1], "depth": counts, "hooks": hooks})
    table.to_csv("sets.csv", index=False)
    options = "--family", "poisson", "--exposure", "hooks", "--holdout", "0.2", "-o", "model.npz"
    assert "Log score" in run("fit", "sets.csv", *FIT, *options).out
    model = jc.fit(jc.Matern(), X, counts, 5, family="poisson", offset=np.log(hooks))
    found = run("predict", "model.npz", "sets.csv", "--plot", "map.png").table()
    mean, variance = model.predict_response(X, offset=np.log(hooks))
    np.testing.assert_allclose(found[["mean", "sd"]].T, [mean, (variance - mean) ** 0.5], 1e-4)
    bounds = hooks * np.exp(model.predict(X).interval())
    np.testing.assert_allclose(found[["lower", "upper"]].T, bounds, 1e-4)
    assert "--at 'hooks=VALUE'" in run("predict", "model.npz", "--grid", "3").err


def test_values_outside_a_family_are_named_by_line(run):
    failure = run("fit", "wells.csv", *FIT, "--family", "poisson")
    assert failure.status == 1 and "line 2, column 'depth'" in failure.err
    wild = run("fit", "wells.csv", *FIT, "--value", "sigma", "--family=gamma", "--offset=north")
    assert "use --exposure" in wild.err
    assert run("fit", "wells.csv", *FIT, "--family", "binomial").status == 2


def test_trials_reach_the_fit(run, fit_calls):
    write("sick.csv", "east,north,depth,n\n0,0,1,4\n0,1,0,5\n1,0,NA,6\n1,1,7,7\n")
    assert run("fit", "sick.csv", *FIT, "--family", "binomial", "--trials", "n").status == 0
    assert fit_calls[0]["family"].trials.tolist() == [4, 5, 7]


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
