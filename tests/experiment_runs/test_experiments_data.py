"""The loaders, on made-up files in the public formats."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy.io import savemat

from experiments._running.base import Missing, Stop
from experiments._running.command import main
from experiments._tools.data import SOURCES, optional, read_csv, read_locations, read_rdata

SARCOS_CONFIG = Path(__file__).parents[2] / "configs" / "regression_sarcos.toml"
POINTS = [[-100.5, 40.25, 7.0], [-101.0, 39.0, 8.5]]
CSV = "lon,lat,time,flr\n-100.5,40.25,7,0.3\n-101,39,8.5,\n-100.5,40.25,7,0.9\n"


@pytest.mark.parametrize("name", ["sarcos_inv", "sarcos_inv_test"])
def test_sarcos_keeps_three_features_of_distinct_rows_in_order(tmp_path, name):
    rows = np.hstack([[*POINTS, POINTS[0]], np.arange(75).reshape(3, 25)])
    savemat(tmp_path / f"{name}.mat", {name: rows})
    assert read_locations(tmp_path / f"{name}.mat").tolist() == POINTS


def test_jason3(tmp_path):
    table = pd.DataFrame(POINTS, columns=["lon", "lat", "time"]).assign(windspeed=1.0)
    rdata.write_rda(path := tmp_path / "jason3.RData", {"jason3": table.iloc[:, ::-1]})
    assert read_locations(path).tolist() == POINTS
    with pytest.raises(Stop, match="no table other, only jason3"):
        read_rdata(path, "other")


@pytest.mark.parametrize(
    "content",
    [
        CSV.encode(),
        CSV.replace("-", "\N{MINUS SIGN}").encode(),
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.replace(",", "; ").upper().encode(),
        CSV.replace(",", ";").replace(".", ",").encode(),
        f"Données d'OCO-2\n\n{CSV},,,\n".encode("cp1252"),
    ],
)
def test_oco2_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "oco2.csv").write_bytes(content)
    assert read_locations(tmp_path / "oco2.csv").tolist() == POINTS


def test_gzipped_table_with_text_as_a_spreadsheet_saves_it(tmp_path):
    text = 'Jura\n"";"Cd";"set"\n"1"; 1,74; "pred"\n;;\n"2"; 0,5; Val \n'
    (path := tmp_path / "jura.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    assert read_csv(path, ["cd"], ["set"]).to_numpy().tolist() == [[1.74, "pred"], [0.5, "val"]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", CSV.replace("39", "NA"), "line 3: lat is 'NA'"),
        ("a.csv", CSV.replace(".", ","), "line 2 has more cells"),
        ("a.csv", CSV.replace("time", "date"), "needs one column time"),
        ("a.csv", "", "needs a header"),
        ("a.csv", "lon,lat,time\n", "no rows"),
        ("sarcos_inv.mat", "<html>Not found</html>", "Cannot read .*gpml"),
        ("jason3.RData", "<html>Not found</html>", "Cannot read .*GpGp"),
        ("a.xlsx", "", "must end in"),
    ],
)
@pytest.mark.filterwarnings("ignore:Unknown file type", "ignore:Wrong extension")
def test_unreadable_file_is_explained(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(Stop, match=message):
        read_locations(tmp_path / name)


def test_missing_file_stops_the_run_and_names_its_source(tmp_path, capsys):
    assert main([str(SARCOS_CONFIG), "--data", str(tmp_path), "--out", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    assert str(tmp_path / "sarcos_inv_test.mat") in message
    assert SOURCES["sarcos_inv_test.mat"] in message
    assert not (tmp_path / "out").exists()


def test_missing_package_names_its_extra():
    with pytest.raises(Missing, match=r"\[benchmark\]"):
        optional("not_installed", "benchmark")
