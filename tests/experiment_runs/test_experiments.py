"""The quick form of every config, and the experiments' own arithmetic."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy.io import savemat

import jaxchol as jc
from experiments import mnist
from experiments._running.base import Missing, Stop
from experiments._running.command import main
from experiments._running.config import read_config
from experiments._running.results import numbers_in
from experiments._tools import dense

CONFIGS = Path(__file__).parents[2] / "configs"


def run_quick(config, folder):
    assert main([str(config), "--quick", "--data", str(folder), "--out", str(folder)]) == 0
    return pd.read_csv(folder / "results.csv")


def selection_lowers_kl(table):
    rows = table.set_index("method")
    assert (rows["kl"] > 0).all()
    for method in "select", "select global", "select pruned", "select aggregated":
        baseline = rows.loc["ball aggregated" if "aggregated" in method else "ball"]
        assert rows.at[method, "nnz"] <= baseline["nnz"] <= 1.01 * rows.at[method, "nnz"]
        assert rows.at[method, "kl"] < baseline["kl"]
    assert 0 <= rows.at["k-NN", "nnz_per_column"] - rows.at["ball", "nnz_per_column"] < 1


def selection_saves_iterations(table):
    iterations = table.set_index("method")["iterations"]
    assert iterations["select"] < iterations["ball"]
    assert (table["error"] < 1e-8).all()
    for row in table.itertuples():
        errors, residuals = numbers_in(row.errors), numbers_in(row.residuals)
        assert len(errors) == len(residuals) == row.iterations + 1
        assert errors[0] == residuals[0] == 1 and residuals[-1] < 1e-12 < residuals[-2]


def selection_recovers_the_factor(table):
    overlap = table.set_index("method")["iou"]
    assert overlap["conditional"] > 0.95
    assert overlap["random"] < 0.3


def estimates_are_near_the_exact_maximum(table):
    assert table["likelihood_lost"].between(0, 3).all()


def both_libraries_predict_alike(table):
    assert table["rmse"].max() < 1.5 * table["rmse"].min() < 1


def selection_halves_kl(table):
    kl = table.set_index("method")["kl"]
    assert table["nnz"].nunique() == 1 and 0 < kl["selected"] < 0.5 * kl["nearest"]


def gradients_help(table):
    rmse = table[table["method"] == "dense"].set_index("data")["rmse"]
    assert rmse["gradients"] < rmse["values"]


def shared_points_and_selection_both_help(table):
    kl = table.set_index("method")["kl"]
    assert 0 < kl["shared and selected"] < kl["selected"] < kl["nearest"] < kl["shared"]


def refinement_nears_the_reference(table):
    errors = table.set_index("method")["error"]
    assert errors["refinement"] < errors["more neighbours"] / 10
    assert table["reference_residual"].max() < 1e-3


CHECKS = {
    "refinement": refinement_nears_the_reference,
    "outputs": selection_halves_kl,
    "gradients": gradients_help,
    "cholesky_size": selection_lowers_kl,
    "cg": selection_saves_iterations,
    "recovery_size": selection_recovers_the_factor,
    "shared": shared_points_and_selection_both_help,
    "learning": estimates_are_near_the_exact_maximum,
    "benchmark": both_libraries_predict_alike,
}


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.thorough
def test_quick_form_runs(config, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # for processes that it starts
    read_config(config, tmp_path, quick=False)
    try:
        count = len(list(read_config(config, tmp_path, quick=True).cases()))
    except Missing as error:
        pytest.skip(str(error))
    table = run_quick(config, tmp_path)
    assert list(table["status"]) == ["ok"] * count
    assert json.loads((tmp_path / "record.json").read_text())["runs"][0]["versions"]["jax"]
    assert list(tmp_path.glob("*.png"))
    if config.stem in CHECKS:
        CHECKS[config.stem](table)


def test_uci_scores_a_made_up_set_on_its_test_rows(tmp_path):
    rng, folder = np.random.default_rng(0), tmp_path / "uci" / "elevators"
    x, is_test = rng.random((8000, 2)), np.arange(8000) % 120 == 0
    y = np.sin(6 * x[:, 0]) + 0.1 * rng.normal(size=8000)
    folder.mkdir(parents=True)
    np.savetxt(folder / "data.csv.gz", np.column_stack([x, 0 * y, 5 * y]), delimiter=",")
    np.savetxt(folder / "test_mask.csv.gz", np.column_stack([is_test, ~is_test]), "%d", ",")
    (row,) = run_quick(CONFIGS / "uci.toml", tmp_path).iloc
    assert (row["rows"], row["inputs"]) == (133, 2)
    assert row["rmse"] == pytest.approx(0.1 / y.std(), rel=0.25)
    assert row["nll"] == pytest.approx(np.log(2 * np.pi * np.e * row["rmse"] ** 2) / 2, abs=0.1)


def test_regression_approaches_the_exact_posterior(tmp_path):
    rows = np.random.default_rng(0).random((256, 28))
    savemat(tmp_path / "sarcos_inv_test.mat", {"sarcos_inv_test": rows})
    table = run_quick(CONFIGS / "regression_sarcos.toml", tmp_path).set_index("method")
    assert table["coverage"].between(0.87, 0.93).all()
    assert 0 < table.at["select", "excess_logdet"] < table.at["ball", "excess_logdet"]
    assert 0 < table.at["select", "excess_rmse"] < table.at["ball", "excess_rmse"]


def test_limits_leave_out_only_their_methods(tmp_path):
    config = tmp_path / "limited.toml"
    config.write_text(
        'aggregated_limit = 2\nlimits = { "select" = 1, "ball aggregated" = 3 }\n'
        + (CONFIGS / "cholesky_size.toml").read_text()
    )
    pairs = read_config(config, tmp_path, quick=True).pairs([1, 2, 3])
    greatest = {method: rho for rho, method in pairs}
    assert [greatest[name] for name in ("select", "ball aggregated", "ball")] == [1, 2, 3]
    config.write_text(config.read_text().replace('"select" =', '"selects" ='))
    with pytest.raises(Stop, match="each name in limits must be one of 'ball'"):
        read_config(config, tmp_path, quick=True)


def test_noisy_recovery_is_marked_where_it_breaks_down(tmp_path):
    text = (CONFIGS / "recovery_size.toml").read_text().rpartition("noises")[0]
    (config := tmp_path / "noisy.toml").write_text(text + "noises = [1000]")
    status = run_quick(config, tmp_path).set_index("method")["status"]
    assert status["k-NN"] == "ok"
    assert status["conditional"] == "failed: Q is not positive definite"


def test_mnist_votes_as_classify_does():
    rng, kernel = np.random.default_rng(0), jc.Matern()
    x, labels = rng.random((60, 3)), rng.integers(3, size=60)
    picks = np.asarray(mnist.selected(kernel(x), 40, 4))
    expected = jc.classify(kernel, x[:40], labels[:40], x[40:], 4, candidates=40)
    assert list(mnist.vote(labels, picks)) == list(expected)


def test_dense_references():
    x, kernel = np.random.default_rng(0).random((40, 2)), jc.Matern()
    matrix, root = np.asarray(kernel(x)) + 0.1 * np.eye(40), dense.cholesky(kernel, x, 0.1)
    np.testing.assert_allclose(dense.inverse(root) @ matrix, np.eye(40), atol=1e-10)
    assert dense.logdet(root) == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_dense_reference_beyond_memory_is_refused():
    with pytest.raises(Stop, match="Lower size"):
        dense.require_memory(10**7, 1, "size")


@pytest.mark.thorough
def test_cokriging_uses_the_other_metals_and_not_the_hidden_cadmium(tmp_path):
    rng = np.random.default_rng(0)
    x, shared = rng.random((2, 80)), rng.normal(size=80)
    metals = {name: np.exp(np.sin(9 * x[0]) + 0.02 * rng.normal(size=80)) for name in ("Ni", "Zn")}
    table = pd.DataFrame({"Xloc": x[0], "Yloc": x[1], "set": np.where(shared > 0, "val", "pred")})
    table = table.assign(**metals, Cd=metals["Ni"] * np.exp(0.02 * shared) + 100 * (shared > 0))
    table.to_csv(tmp_path / "jura.csv.gz")
    np.testing.assert_allclose(
        run_quick(CONFIGS / "cokriging.toml", tmp_path)["mae"], 100, atol=0.1
    )


@pytest.mark.thorough
def test_compare_scores_each_method_on_a_table(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((250, 2)), columns=["Xloc", "Yloc"])
    table["Ni"] = np.sin(9 * table["Xloc"]) + 0.05 * rng.normal(size=250)
    table.to_csv(tmp_path / "jura.csv.gz")
    rows = run_quick(CONFIGS / "compare.toml", tmp_path).set_index(["method", "seed"])
    assert rows["rmse"].nunique() == 4 and rows["rmse"].max() < 0.15
    assert (rows["divergence"]["select"] < rows["divergence"]["k-NN"]).all()
    assert (tmp_path / "compare.png").exists()


@pytest.mark.thorough
def test_changing_scores_both_kernels_on_the_same_blocks(tmp_path):
    rng, n = np.random.default_rng(0), 75 * 250
    table = pd.DataFrame(
        rng.random((n, 3)) * [60, 120, 1] - [0, 60, 0], columns=["lon", "lat", "time"]
    )
    table["windspeed"] = np.sin(table["lon"] / 9) * np.exp(table["lat"] / 30) + 0.05 * rng.normal(
        size=n
    )
    rdata.write_rda(tmp_path / "jason3.RData", {"jason3": table})
    rows = run_quick(CONFIGS / "changing.toml", tmp_path).set_index("model")
    assert rows.at["nonstationary", "crps"] < rows.at["stationary", "crps"]
    assert len(rows.at["stationary", "by_latitude"].split()) == 6
