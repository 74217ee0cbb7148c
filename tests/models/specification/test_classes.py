"""Categorical and text covariates in a model."""

from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

X, LEVEL = oracles.points(30), np.arange(30) % 3
TABLE = pd.DataFrame({"depth": X[:, 0] ** 2, "soil": pd.Categorical(10 * LEVEL + 10)})
Y = oracles.draw(oracles.covariance(X, 0.05)) + np.array([0, 2, -1])[LEVEL]


def test_each_level_has_a_coefficient_that_is_named_saved_and_updated(tmp_path):
    jc.fit(jc.Matern(), X[:24], Y[:24], 29, TABLE[:24]).save(tmp_path / "model")
    model = jc.load(tmp_path / "model").update(X[24:], Y[24:], TABLE[24:])
    matrix = oracles.covariance(X, model.noise, model.kernel.lengthscale, model.kernel.variance)
    design = np.column_stack([np.ones(30), TABLE.depth, LEVEL == 1, LEVEL == 2])
    assert_allclose([model.mean, *model.coefficients], oracles.profile(matrix, Y, design)[1], 1e-6)
    assert "\nsoil[30] " in model.summary() and "\ntype[30] " in model.summary(["z", "type"])

    new = pd.DataFrame({"soil": [30, 10], "depth": 0.5})
    for mean in model.predict(X[[0, 0]], new).mean, model.posterior(X[[0, 0]], new).mean:
        assert_allclose(mean[0] - mean[1], model.coefficients[2])
    with pytest.raises(ValueError, match="level 40 in column 'soil'"):
        model.predict(X[:2], new.assign(soil=40))


def test_a_level_that_repeats_another_column_is_named():
    with pytest.raises(ValueError, match=r"collinear: column wet\[yes\]"):
        jc.fit(jc.Matern(), X, Y, covariates=TABLE.assign(wet=np.where(LEVEL, "yes", "no")))


def test_a_file_of_format_3_keeps_its_meaning():
    model = jc.load(Path(__file__).parents[2] / "fixtures" / "model-format-3.npz")
    recorded = model.metadata
    prediction = model.predict(recorded["x_new"], pd.DataFrame(recorded["covariates"]))
    assert_allclose(prediction, recorded["prediction"], rtol=1e-7)
    assert recorded["codes"] == {1: "clay"}
