"""The runner and the config reader, on an experiment that computes next to nothing."""

import dataclasses
import hashlib
import json
import sys
import types
from pathlib import Path
from typing import Literal

import jax
import numpy as np
import pandas as pd
import pytest

from experiments._running.base import Base, Case, Count, Positive
from experiments._running.command import main
from experiments._running.results import numbers_in
from experiments._tools.plots import Axis, chart
from experiments._tools.timing import timed

CONFIG = """# Größe
experiment = "recovery"
sizes = [1, 2, 3]
scale = 2

[quick]
sizes = [1]
"""


@pytest.fixture
def toy(monkeypatch, tmp_path):
    """Stands in for the experiment `recovery`. `toy.faults` maps a size to what it raises."""
    toy = types.SimpleNamespace(measured=[], faults={}, out=tmp_path / "out")

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Experiment(Base):
        grid = ("sizes",)

        sizes: tuple[Count, ...]
        scale: Positive
        method: Literal["plain", "fancy"] = "plain"

        def cases(self):
            for n in self.sizes:
                yield Case({"n": n, "method": self.method}, lambda n=n: self._measure(n))

        def _measure(self, n):
            toy.measured.append(n)
            if n in toy.faults:
                raise toy.faults[n]
            return {"value": self.scale * n if n < 9 else np.nan, "steps": np.arange(n)}

        def finish(self, table):
            return table.assign(chosen=table["value"] == table["value"].max())

        def figures(self, table):
            return {"toy": chart(table, [(Axis("n", "N"), Axis("value", "value"))])}

    def run(*options, text=CONFIG, encoding="utf-8"):
        (tmp_path / "toy.toml").write_text(text, encoding)
        return main([str(tmp_path / "toy.toml"), "--out", str(toy.out), *options])

    module = types.SimpleNamespace(Experiment=Experiment)
    monkeypatch.setitem(sys.modules, "experiments.recovery", module)
    toy.run, toy.table = run, lambda: pd.read_csv(toy.out / "results.csv")
    toy.record = lambda: json.loads((toy.out / "record.json").read_text())
    return toy


def test_run_writes_rows_figures_and_record(toy):
    assert toy.run() == 0
    table = toy.table()
    assert list(table["value"]) == [2, 4, 6]
    assert list(table["chosen"]) == [False, False, True]
    assert list(numbers_in(table["steps"][2])) == [0, 1, 2]
    assert (toy.out / "toy.png").read_bytes().startswith(b"\x89PNG")
    assert {"seed": 0, "sizes": [1, 2, 3], "method": "plain"}.items() < toy.record()[
        "config"
    ].items()
    assert toy.record()["runs"][0]["hardware"]["cores"] >= 1


def test_quick_overrides_only_its_keys(toy):
    assert toy.run("--quick") == 0
    assert list(toy.table()["value"]) == [2]


def test_results_default_to_a_folder_named_after_the_config(toy, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.toml").write_text(CONFIG, "utf-8")
    assert main(["mine.toml"]) == main(["mine.toml", "--quick"]) == 0
    assert {path.name for path in Path("results").iterdir()} == {"mine", "mine-quick"}


def test_interrupted_run_resumes(toy):
    toy.faults[2] = KeyboardInterrupt()
    assert toy.run() == 130
    assert list(toy.table()["n"]) == [1]
    toy.faults.clear()
    assert toy.run() == toy.run() == 0
    assert toy.measured == [1, 2, 2, 3]
    assert list(toy.table()["value"]) == [2, 4, 6]
    assert len(toy.record()["runs"]) == 2


def test_stopped_run_is_drawn_as_far_as_it_got(toy, capsys):
    assert toy.run("--draw") == 2
    assert "no rows to draw" in capsys.readouterr().err
    toy.faults[2] = KeyboardInterrupt()
    assert (toy.run(), toy.run("--draw")) == (130, 0)
    assert toy.measured == [1, 2]
    assert (toy.out / "toy.png").exists()


def test_results_saved_by_a_spreadsheet(toy):
    assert toy.run() == 0
    path = toy.out / "results.csv"
    header, first, _, third = path.read_text().splitlines()
    path.write_text("\r\n".join([header, first, "," * header.count(","), third]), "utf-16")
    assert toy.run("--draw") == toy.run() == 0
    assert toy.measured == [1, 2, 3, 2]


def test_changed_config_does_not_mix_with_old_rows(toy, capsys):
    changed = CONFIG.replace("scale = 2", "scale = 3")
    assert toy.run() == 0
    assert toy.run(text=changed) == 2
    assert "other values of scale" in capsys.readouterr().err
    assert list(toy.table()["value"]) == [2, 4, 6]
    assert toy.run("--restart", text=changed) == 0
    assert list(toy.table()["value"]) == [3, 6, 9]


def test_longer_grid_keeps_the_rows_done(toy, capsys):
    assert toy.run(text=CONFIG.replace("2, 3]", "3]")) == toy.run() == 0
    assert toy.measured == [1, 3, 2]
    assert list(toy.table()["n"]) == [1, 2, 3]
    assert toy.run("--quick") == 2
    assert "does not list, such as n=2" in capsys.readouterr().err


def test_breakdown_is_a_marked_row(toy):
    toy.faults[1] = ValueError("not positive\ndefinite")
    assert toy.run(text=CONFIG.replace("3]", "9]")) == 0
    expected = ["failed: not positive definite", "ok", "failed: value not finite"]
    assert list(toy.table()["status"]) == expected


def test_run_fails_if_every_row_does(toy, capsys):
    toy.faults[1] = ValueError("singular")
    assert toy.run("--quick") == 2
    assert "singular" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("scale", "scal", "unknown key scal. Did you mean scale?"),
        ("sizes = [1]", "size = [1]", "unknown key quick.size"),
        ("scale = 2", "", "scale is missing"),
        ("scale = 2", 'scale = "2"', "scale must be a number, but is '2'"),
        ("scale = 2", "scale = true", "scale must be a number"),
        ("scale = 2", "scale = inf", "scale must be a number"),
        ("scale = 2", "scale = 0", "scale must be above 0"),
        ("scale = 2", "scale = 2,5", "line 4"),
        ("scale = 2", 'scale = 2\nmethod = "odd"', "method must be one of 'plain', 'fancy'"),
        ("[1, 2, 3]", "[1.5]", "each of sizes must be a whole number"),
        ("[1, 2, 3]", "3", "sizes must be a list"),
        ("[1, 2, 3]", "[]", "not empty"),
        ('"recovery"', '"_base"', "experiment is '_base', but must be one of"),
    ],
)
def test_bad_config_stops_at_once(toy, capsys, old, new, message):
    assert toy.run(text=CONFIG.replace(old, new)) == 2
    assert message in capsys.readouterr().err
    assert not toy.out.exists()


def test_missing_config_is_named(tmp_path, capsys):
    assert main([str(tmp_path / "absent.toml")]) == 2
    assert "absent.toml" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_saved_on_windows(toy, encoding):
    assert toy.run(text=CONFIG.replace("\n", "\r\n"), encoding=encoding) == 0
    assert list(toy.table()["value"]) == [2, 4, 6]


def test_compilation_is_counted_only_when_it_happens():
    double = jax.jit(lambda v: 2 * v)
    first, second = (timed(lambda: double(3.0)) for _ in range(2))
    assert first.value == second.value == 6
    assert first.compile_seconds > second.compile_seconds == 0


def test_set_replaces_values_also_of_the_quick_table(toy, capsys):
    assert toy.run("--quick", "--set", "sizes=[4, 5]", "--set", "method=fancy") == 0
    assert toy.measured == [4, 5] and toy.record()["config"]["method"] == "fancy"
    assert toy.run("--set", "size=4") == toy.run("--set", "sizes") == 2
    assert "Did you mean sizes" in capsys.readouterr().err


OWN_EXPERIMENT = """
import dataclasses
from experiments import Base, Case, read_csv

@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    def cases(self):
        table = read_csv(self.data / "mine.csv", ["a", "b"])
        yield Case({"column": "a"}, lambda: {"total": table["a"].sum()})

    def figures(self, table):
        return {}
"""


def test_an_experiment_of_your_own_stops_when_its_data_change(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own_experiment.py").write_text(OWN_EXPERIMENT)
    (tmp_path / "own.toml").write_text('experiment = "own_experiment"')
    arguments = [str(tmp_path / "own.toml"), "--data", str(tmp_path), "--out", str(tmp_path / "o")]
    for text, status in (b"a,b\n1,2\n", 0), (b"a,b\n1,2\n", 0), (b"a,b\n3,2\n", 2):
        (tmp_path / "mine.csv").write_bytes(text)
        assert main(arguments) == status
    assert "mine.csv has changed" in capsys.readouterr().err
    (run,) = json.loads((tmp_path / "o" / "record.json").read_text())["runs"]
    assert run["checksums"] == {"mine.csv": hashlib.sha256(b"a,b\n1,2\n").hexdigest()}
    assert len(run["code"]) == 64
