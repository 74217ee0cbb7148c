import io

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binned_statistic

import jaxchol as jc
from jaxchol import plot

X = oracles.points(30)
PREDICTION = jc.Prediction(X[:, 0], X[:, 1])


def test_a_shuffled_grid_with_a_hole_is_drawn_as_cells():
    grid = np.indices((4, 3)).reshape(2, -1).T[1:]
    grid = np.random.default_rng(0).permutation(grid)
    values = 10.0 * grid[:, 0] + grid[:, 1]
    figure = plot.prediction_map(grid, jc.Prediction(values, 4 * values**2), labels=("e", "n"))
    expected = np.add.outer(np.arange(3.0), 10 * np.arange(4))
    expected[0, 0] = np.nan
    for axes, scale in zip(figure.axes, (1, 2), strict=False):
        assert_allclose(axes.collections[0].get_array().filled(np.nan), scale * expected)
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("e", "n")
    figure.savefig(io.BytesIO(), dpi=20)


def test_scattered_targets_are_drawn_as_points():
    spread, sites = plot.prediction_map(X, PREDICTION, x=X[:5]).axes[1].collections
    assert_array_equal(spread.get_offsets(), X)
    assert_allclose(spread.get_array(), X[:, 1] ** 0.5)
    assert_array_equal(sites.get_offsets(), X[:5])


@pytest.mark.parametrize("width", [2, 60])
def test_a_lonlat_map_has_its_true_aspect(width):
    corners = np.array([[0, 50], [width, 50], [0, 52], [width, 52]])
    figure = plot.prediction_map(corners, jc.Prediction(X[:4, 0], X[:4, 1]), lonlat=True)
    figure.draw_without_rendering()
    for axes in figure.axes[:2]:
        east, north = np.ptp(axes.transData.transform([[0, 50], [1, 51]]), axis=0)
        assert east / north == pytest.approx(0.6293, rel=1e-3)  # cos(51 degrees)


def test_skewed_values_may_be_coloured_by_their_logarithm():
    skewed = jc.Prediction(np.array([1.0, 10.0, 100.0]), np.array([0.0, 1.0, 4.0]))
    mean, sd = (a.collections[0] for a in plot.prediction_map(X[:3], skewed, log=True).axes[:2])
    assert_allclose([mean.norm(10.0), sd.norm(1.0)], 0.5)  # a zero keeps its scale linear


def test_cells_do_not_widen_over_a_gap():
    grid = np.array([[east, north] for east in (0, 1, 4, 5) for north in (0, 1)])
    cells = plot.prediction_map(grid, jc.Prediction(X[:8, 0], X[:8, 1])).axes[0].collections[0]
    assert_array_equal(cells.get_array().mask, [[0, 0, 1, 1, 0, 0]] * 2)


@pytest.mark.thorough
def test_group_effects_stay_out_of_the_variogram():
    rng, lab = np.random.default_rng(0), np.arange(30) % 3
    y = np.sin(5 * X[:, 0]) + rng.normal(0, 0.3, 30) + 20 * lab
    axes = plot.diagnostics(jc.fit(jc.Matern(), X, y, groups=lab)).axes[0]
    assert 0 < axes.dataLim.ymax < 3  # the labs alone would give about 270


def test_diagnostics_agree_with_dense_algebra():
    y, slope = np.sin(5 * X[:, 0]) + np.random.default_rng(0).normal(0, 0.3, 30), X[:, 1]
    held = {"lengthscale": 0.3, "variance": 1.0, "noise": 0.1}
    model = jc.fit(jc.Matern(nu=0.5), X, y + 7, 29, slope, offset=7.0, fixed=held, latent=False)
    variogram, against, places, quantiles = plot.diagnostics(model).axes[:4]

    distances, design = np.linalg.norm(X[:, None] - X, axis=2), np.c_[np.ones(30), slope]
    covariance = np.exp(-distances / 0.3) + 0.1 * np.eye(30)
    inverse = np.linalg.inv(np.block([[covariance, design], [design.T, np.zeros((2, 2))]]))
    weighted, precision = inverse[:30, :30] @ y, np.diag(inverse)[:30]  # as in Dubrule (1983)
    residuals = weighted / precision**0.5
    drawn = against.collections[0].get_offsets().T
    assert_allclose(drawn, [y + 7 - weighted / precision, residuals], atol=1e-5)
    assert_allclose(places.collections[0].get_array(), residuals, atol=1e-5)
    assert_allclose(quantiles.collections[0].get_offsets()[:, 1], np.sort(residuals), atol=1e-5)

    pairs = np.triu_indices(30, 1)
    detrended, apart = y - design @ inverse[30:, :30] @ y, distances[pairs]
    halves = np.subtract.outer(detrended, detrended)[pairs] ** 2 / 2
    reach = max(apart.max() / 2, np.median(apart))
    each = [apart, halves, 1.1 - covariance[pairs]]
    means = binned_statistic(apart, each, bins=15, range=(0, reach)).statistic
    means = means[:, np.isfinite(means[0])]
    assert_allclose(variogram.collections[0].get_offsets().T, means[:2], atol=1e-5)
    assert_allclose(variogram.lines[0].get_ydata(), means[2])


def test_picks_are_numbered_in_order_without_padding():
    selection = jc.select(jc.Matern(), X, [0.5, 0.5], k=3, mask=np.arange(30) < 2)
    labels = plot.picks(X, [0.5, 0.5], selection).axes[0].texts
    assert_array_equal([label.xy for label in labels], X[np.asarray(selection.indices)[:2]])


@pytest.mark.parametrize("block", [1, 2])
def test_sparsity_counts_every_nonzero(block):
    pixels = len(X) if block == 1 else plot._MOST_PIXELS
    x = oracles.points(pixels * block)
    pattern = jc.custom_pattern(rows := np.arange(len(x)), [rows[i + 1 : i + 9 : 2] for i in rows])
    expected = pattern.to_scipy().toarray().reshape(pixels, block, pixels, block).sum(axis=(1, 3))
    for drawn in [pattern] if block > 1 else [pattern, jc.factor(jc.Matern(), x, pattern)]:
        assert_array_equal(plot.sparsity(drawn).axes[0].images[0].get_array().filled(0), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.prediction_map(X[:, 0], PREDICTION), "x_new must have two columns"),
        (lambda: plot.prediction_map(X[:5], PREDICTION), "one value a row of x_new"),
        (lambda: plot.prediction_map(X, jc.Prediction(X, X[:, 0])), "For replicate i"),
        (lambda: plot.prediction_map(X + 90, PREDICTION, lonlat=True), "within ±90"),
        (lambda: plot.picks(X, X[0], [1, 2]), "selection must come from select"),
        (lambda: plot.diagnostics(PREDICTION), "model must come from fit"),
        (lambda: plot.sparsity(np.eye(3)), "must be a Factor or Pattern"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
