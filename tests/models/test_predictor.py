"""A fitted model inside transformations, with more rows, and with named columns."""

import pickle

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxchol as jc

TABLE = pd.DataFrame(oracles.points(30, 4), columns=["east", "north", "height", "slope"])
X, COVARIATES = TABLE[["east", "north"]], TABLE[["height", "slope"]]
Y = oracles.draw(oracles.covariance(X.to_numpy(), 0.05)) + 3 * TABLE.height.to_numpy()


@pytest.fixture(scope="module")
def model():
    return jc.fit(jc.Matern(1.5, [1, 1]), X[:20], Y[:20], 29, COVARIATES[:20])


def test_slopes_under_jit_and_vmap(model):
    def moments(predictor, row):
        return jax.numpy.concatenate(predictor(row[None, :2], row[None, 2:]))

    rows, predictor = TABLE.to_numpy()[20:], model.predictor()
    slopes = jax.jit(jax.vmap(jax.jacrev(moments, 1), (None, 0)))(predictor, rows)
    for i, direction in enumerate(np.eye(4)):
        expected = oracles.slope(
            lambda r: np.array(model.predict(r[:, :2], r[:, 2:])), rows, direction
        )
        assert_allclose(slopes[:, :, i], expected.T, atol=1e-6)
    assert model.predictor() is predictor
    assert len(pickle.dumps(model)) < 10_000


def test_update_is_least_squares_on_all_rows(model):
    updated = model.update(X[20:], Y[20:], COVARIATES[20:])
    kernel, design = model.kernel, np.column_stack([np.ones(30), COVARIATES])
    matrix = oracles.covariance(X.to_numpy(), model.noise, kernel.lengthscale, kernel.variance)
    value, coefficients, _ = oracles.profile(matrix, Y, design)
    assert_allclose([updated.mean, *updated.coefficients], coefficients, rtol=1e-6)
    assert_allclose(updated.log_likelihood, value)
    fitted = design @ coefficients
    expected = Y - model.noise * np.linalg.solve(matrix, Y - fitted)
    assert_allclose(updated.predict(X, COVARIATES).mean, expected, rtol=1e-6)
    assert len(model.x) == 20 and updated.kernel is kernel and "added" in updated.notes[-1]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ((X, Y), "covariates are missing"),
        ((X, Y[:, None], COVARIATES), r"y must have shape \(30,\)"),
        ((TABLE.to_numpy(), Y, COVARIATES), "2 coordinates"),
    ],
)
def test_bad_rows(model, rows, message):
    with pytest.raises(ValueError, match=message):
        model.update(*rows)


def test_names_are_kept_shown_and_saved(model, tmp_path):
    model.save(tmp_path / "model.npz")
    loaded, backwards = jc.load(tmp_path / "model.npz"), TABLE[TABLE.columns[::-1]]
    expected = model.predict(X.to_numpy(), COVARIATES.to_numpy()).mean
    assert_allclose(loaded.predict(backwards, backwards).mean, expected)
    assert_allclose(loaded.posterior(backwards, backwards, k=49).mean, expected, atol=1e-6)
    assert "lengthscale[north]" in loaded.summary() and "\nslope " in loaded.summary()
