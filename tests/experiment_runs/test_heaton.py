"""The Heaton experiment, on a made-up image in the public format."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
import rdata
from scipy.spatial.distance import cdist
from scipy.stats import foldnorm

from experiments._running.base import Stop
from experiments._running.config import read_config
from experiments._running.runner import run

CONFIG = Path(__file__).parents[2] / "configs" / "heaton.toml"
PIXELS = np.indices((18, 14)).reshape(2, -1).T
TRUE = 40 + 0.1 * PIXELS[:, 0] + oracles.draw(oracles.covariance(PIXELS, 0.01, lengthscale=6))
CLOUDY = np.hypot(*(PIXELS - [4, 3]).T) < 3


def experiment(folder, true, rows=slice(None)):
    table = pd.DataFrame(PIXELS.astype(float), columns=["Lon", "Lat"])
    table = table.assign(MaskTemp=np.where(CLOUDY, np.nan, TRUE), TrueTemp=true)[rows]
    rdata.write_rda(folder / "AllSatelliteTemps.RData", {"all.sat.temps": table})
    return dataclasses.replace(read_config(CONFIG, folder, quick=True), stride=1, k_predict=32)


def dense_kriging(kernel, noise):
    """Errors and standard deviations under the cloud, for an exponential kernel's description."""
    scale, variance = map(float, re.search(r"lengthscale=(.*), variance=(.*),", kernel).groups())
    matrix = variance * np.exp(-cdist(PIXELS, PIXELS) / scale) + noise * np.eye(len(PIXELS))
    design, seen = np.column_stack([np.ones(len(PIXELS)), PIXELS]), ~CLOUDY
    system = np.block([[matrix[seen][:, seen], design[seen]], [design[seen].T, np.zeros((3, 3))]])
    sides = np.vstack([matrix[seen][:, CLOUDY], design[CLOUDY].T])
    weights = np.linalg.solve(system, sides)
    variances = variance + noise - (weights * sides).sum(axis=0)
    return weights[:-3].T @ TRUE[seen] - TRUE[CLOUDY], np.sqrt(variances)


@pytest.mark.thorough
def test_hidden_temperatures_reach_the_scores_and_nothing_else(tmp_path):
    (honest,) = run(experiment(tmp_path, TRUE), tmp_path / "a").iloc
    shifted = run(experiment(tmp_path, TRUE + 100), tmp_path / "b").iloc[0]
    errors, sds = dense_kriging(honest["kernel"], honest["noise"])
    assert honest["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.1)
    # Coverage jumps with each of these 25 correlated pixels; the CRPS does not.
    spreads = foldnorm.mean(np.abs(errors) / sds, scale=sds) - sds / np.sqrt(np.pi)
    assert honest["crps"] == pytest.approx(spreads.mean(), rel=0.1)
    assert shifted["coverage"] == 0 and shifted["mae"] > 99
    unseen = ["validation_rmse", "log_likelihood", "kernel"]
    assert list(honest[unseen]) == list(shifted[unseen])
    assert pd.read_csv(tmp_path / "a" / "results.csv")["chosen"].sum() == 1
    assert (tmp_path / "a" / "heaton.png").exists()


def test_the_choice_ignores_test_scores_and_failures():
    table = pd.DataFrame(
        {"validation_rmse": [2, 1, 0], "rmse": [1, 2, 0], "status": ["ok", "ok", "failed"]}
    )
    finished = read_config(CONFIG, Path(), quick=False).finish(table)
    assert list(finished["chosen"]) == ["false", "true", "false"]


def test_a_table_that_is_no_grid(tmp_path):
    with pytest.raises(Stop, match="one row for each pixel"):
        list(experiment(tmp_path, TRUE, rows=slice(-1)).cases())
