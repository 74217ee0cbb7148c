"""The quick form of every config."""

import json
from pathlib import Path

import pandas as pd
import pytest

from experiments._base import Missing
from experiments._command import main
from experiments._config import read_config

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_quick_form_runs(config, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # for processes that it starts
    read_config(config, tmp_path, quick=False)
    try:
        count = len(list(read_config(config, tmp_path, quick=True).cases()))
    except Missing as error:
        pytest.skip(str(error))
    assert main([str(config), "--quick", "--data", str(tmp_path), "--out", str(tmp_path)]) == 0
    assert list(pd.read_csv(tmp_path / "results.csv")["status"]) == ["ok"] * count
    assert json.loads((tmp_path / "record.json").read_text())["runs"][0]["versions"]["jax"]
    assert list(tmp_path.glob("*.png"))
