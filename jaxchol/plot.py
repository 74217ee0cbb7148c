"""Pictures of predictions, fits, selections and factors.

Each function returns a new matplotlib `Figure` and leaves pyplot alone: call its `savefig`, or
show it in a notebook.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy.spatial.distance import pdist
from scipy.special import ndtri

import jaxchol as jc
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import as_numbers
from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.inputs.names import aligned
from jaxchol._src.models.reporting.scores import checked_prediction
from jaxchol._src.patterns.pattern import refuse_shared

__all__ = ["diagnostics", "local_scales", "picks", "prediction_map", "sparsity"]

_MOST_CELLS_PER_POINT = 20  # a grid with fewer of its cells filled is drawn as points
_MOST_ELONGATION = 10  # beyond it, the two coordinates are unlikely to share a unit
_MOST_PIXELS = 400
_MOST_VARIOGRAM_POINTS = 2_000
_LAGS = 15
_LEAST_LOG_RANGE = 10  # a narrower range reads as well on a linear scale


def prediction_map(
    x_new: ArrayLike,
    prediction: jc.Prediction,
    *,
    x: ArrayLike | None = None,
    labels: Sequence[str] = ("", ""),
    title: str = "Prediction",
    lonlat: bool = False,
    log: bool = False,
) -> Figure:
    """Maps of the mean and the standard deviation. Targets on a grid, holes allowed, are cells.

    Args:
        x_new: The targets, shape (M, 2).
        prediction: With a mean of shape (M,).
        x: The data's points (N, 2), to mark on the map of the standard deviation.
        labels: Of the two axes.
        title: Of the map of the mean.
        lonlat: Whether the points are longitude and latitude in degrees. A degree east is then
            drawn cos(latitude) times as long as one north, at the map's middle latitude.
        log: Whether to colour on a logarithmic scale where positive values span over a decade.

    >>> x_new = np.random.default_rng(0).random((50, 2))
    >>> figure = prediction_map(x_new, jc.Prediction(x_new[:, 0], x_new[:, 1]))
    >>> figure.axes[1].get_title()
    'Standard deviation'
    """
    targets, (mean, variance) = _planar("x_new", x_new), checked_prediction(prediction)
    if mean.shape != (len(targets),):
        raise ValueError(
            f"prediction.mean must have shape ({len(targets)},), one value a row of x_new, but has "
            f"shape {mean.shape}. For replicate i, pass Prediction(mean[:, i], variance)."
        )
    if len(labels) != 2:
        raise ValueError(f"labels must name the two axes, but is {labels!r}.")
    width, height = np.ptp(targets, axis=0)
    aspect = _north_over_east(targets[:, 1]) if lonlat else 1.0
    width /= aspect
    to_scale = width / _MOST_ELONGATION < height < width * _MOST_ELONGATION
    to_scale |= lonlat and min(width, height) > 0
    shape = float(np.clip(height / width, 0.3, 1.5)) if to_scale else 1.0
    figure = Figure(figsize=(11, 0.9 + 4.2 * shape), layout="compressed")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    panels = (left, mean, title, "viridis"), (right, variance**0.5, "Standard deviation", "magma")
    for axes, values, heading, colours in panels:
        painted = _paint(axes, targets, values, colours)
        if log and values.max() > _LEAST_LOG_RANGE * values.min() > 0:
            painted.set_norm(LogNorm(values.min(), values.max()))
            ticks = LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,))
            figure.colorbar(painted, ax=axes, ticks=ticks, format="%g").minorticks_off()
        else:
            figure.colorbar(painted, ax=axes)
        axes.set(title=heading, xlabel=labels[0], aspect=aspect if to_scale else "auto")
    left.set_ylabel(labels[1])
    if x is not None:
        sites = _planar("x", x)
        right.autoscale(False)
        size = np.clip(2000 / len(sites), 0.3, 8)
        right.scatter(sites[:, 0], sites[:, 1], s=size, color="cyan", linewidths=0, rasterized=True)
    return figure


def local_scales(
    model: jc.Model, x_new: ArrayLike, *, term: str | None = None, **style: Any
) -> Figure:
    """Maps of a `Nonstationary` kernel's range and standard deviation, over two coordinates.

    Args:
        model: From `fit`.
        x_new: Points like those of the fit, shape (M, D), of which the first two columns are drawn.
        term: As in `Model.local_scales`. Separate lengths are drawn as their geometric mean.
        **style: `labels` and `lonlat`, as in `prediction_map`.
    """
    ranges, sd = model.local_scales(x_new, term)
    ranges = np.exp(np.log(ranges).reshape(len(sd), -1).mean(axis=1))
    places = as_numbers(aligned("x_new", x_new, model._data.x_names)).reshape(len(sd), -1)[:, :2]
    return prediction_map(places, jc.Prediction(ranges, sd**2), title="Range", log=True, **style)


def diagnostics(model: jc.Model, *, labels: Sequence[str] = (), title: str = "y") -> Figure:
    """Check a fit: its variogram, and its leave-one-out residuals in three ways.

    The empirical variogram is of y less the fitted mean, and the fitted one is averaged over the
    same pairs. The residuals are divided by their predicted standard deviations. They are drawn
    against the prediction, over the first two coordinates, and against normal quantiles.

    Args:
        model: From `fit`, for Gaussian values y of shape (N,) and one output.
        labels: Of the columns of x.
        title: The name of y.

    >>> x = np.linspace(0, 6, 200)
    >>> y = np.sin(x) + 0.1 * np.random.default_rng(0).normal(size=200)
    >>> diagnostics(jc.fit(jc.Matern(), x, y)).axes[0].get_title()
    'Variogram of y'
    """
    if not isinstance(model, jc.Model):
        raise ValueError(f"model must come from fit, but is a {type(model).__name__}.")
    if type(model.family) is not jc.families.Gaussian or model.y.ndim > 1 or np.ndim(model.noise):
        raise ValueError(
            "diagnostics needs Gaussian data with one output and no replicates. For other "
            "models, score held-out rows with Model.scores."
        )
    data, left_out = model._data, model.leave_one_out()
    noise = np.broadcast_to(model._estimates.model.noise_of(data, model.x), model.y.shape)
    predicted = left_out.mean + data.offset
    residuals = (model.y - predicted) / np.sqrt(left_out.variance + noise)
    kept = np.isfinite(residuals)  # a row that alone determines a coefficient has no prediction
    x, predicted, residuals = model.x[kept], predicted[kept], residuals[kept]
    names, label = [*labels, "", ""], "standardised residual"

    figure = Figure(figsize=(10, 8), layout="constrained")
    variogram, against, places, quantiles = figure.subplots(2, 2).flat
    detrended = model.y - data.offset - model.mean - data.covariates @ model.coefficients
    if data.groups is not None:
        detrended -= np.concatenate([each.mean for each in model.group_effects])[data.groups].sum(1)
    _draw_variogram(variogram, model, detrended, noise)
    variogram.set_title(f"Variogram of {title}")

    dots: dict[str, Any] = {"s": np.clip(4000 / len(x), 1, 25), "rasterized": True}
    against.scatter(predicted, residuals, linewidths=0, **dots)
    against.axhline(0, color="0.3", linewidth=1)
    against.set(title="Leave-one-out residuals", xlabel=f"predicted {title}", ylabel=label)

    is_plane, is_lonlat = x.shape[1] > 1, _sphere_of(model) is not None
    if is_lonlat and np.ptp(x[:, 0] % 360) < 180 < np.ptp(x[:, 0]):  # across the date line
        x[:, 0] %= 360
    colours: dict[str, Any] = {"c": residuals, "cmap": "coolwarm", "vmin": -3, "vmax": 3}
    drawn = places.scatter(x[:, 0], x[:, 1] if is_plane else residuals, **colours, **dots)
    figure.colorbar(drawn, label=label, extend="both")
    places.set(title="Residuals by place", xlabel=names[0], ylabel=names[1] if is_plane else label)
    places.locator_params(axis="x", nbins=4)
    extents = np.ptp(x[:, :2], axis=0)
    if is_plane and extents.max() < _MOST_ELONGATION * extents.min():
        aspect = _north_over_east(x[:, 1]) if is_lonlat else 1.0
        places.set_aspect(aspect, adjustable="datalim")

    normal = ndtri((np.arange(len(x)) + 0.5) / len(x))
    quantiles.scatter(normal, np.sort(residuals), linewidths=0, **dots)
    quantiles.axline((0, 0), slope=1, color="0.3", linewidth=1)
    quantiles.set(title="Quantiles of the residuals", xlabel="normal quantile", ylabel=label)
    return figure


def picks(candidates: ArrayLike, targets: ArrayLike, selection: jc.Selection) -> Figure:
    """The candidates (C, 2) around the targets (2,) or (m, 2), with the picks numbered in order.

    >>> candidates = np.random.default_rng(0).random((200, 2))
    >>> selection = jc.select(jc.Matern(), candidates, [0.5, 0.5], k=20)
    >>> [text.get_text() for text in picks(candidates, [0.5, 0.5], selection).axes[0].texts][:3]
    ['1', '2', '3']
    """
    points, targets = _planar("candidates", candidates), _planar("targets", np.atleast_2d(targets))
    if not isinstance(selection, jc.Selection):
        raise ValueError(f"selection must come from select, but is a {type(selection).__name__}.")
    rows = np.asarray(selection.indices)
    picked = points[np.asarray(checks.indices("selection", rows[rows >= 0], len(points)))]
    figure = Figure(figsize=(5, 5.2), layout="constrained")
    axes = figure.subplots()
    axes.scatter(points[:, 0], points[:, 1], s=12, color="0.7", label="candidates")
    axes.scatter(picked[:, 0], picked[:, 1], s=40, color="tab:blue", label="picks")
    axes.scatter(targets[:, 0], targets[:, 1], 160, "tab:orange", marker="*", label="target")
    for number, point in enumerate(picked, start=1):
        axes.annotate(str(number), point, xytext=(4, 4), textcoords="offset points")
    axes.set_aspect("equal", adjustable="datalim")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def sparsity(factor: jc.Factor | jc.Pattern) -> Figure:
    """The nonzeros of a factor or pattern in elimination order, counted in blocks if N is large.

    >>> sparsity(jc.knn_pattern([0.0, 1.0, 3.0, 10.0], k=1)).axes[0].get_title()
    '7 nonzeros in 4 columns'
    """
    if not isinstance(factor, jc.Factor | jc.Pattern):
        raise ValueError(f"factor must be a Factor or Pattern, but is a {type(factor).__name__}.")
    refuse_shared("sparsity", factor._shared)
    matrix = factor.to_scipy().tocoo()
    n = matrix.shape[0]
    block = -(-n // _MOST_PIXELS)
    side = -(-n // block)
    counts = np.bincount(matrix.row // block * side + matrix.col // block, minlength=side**2)
    figure = Figure(figsize=(5.6, 5), layout="compressed")
    axes = figure.subplots()
    edge = side * block - 0.5
    image = axes.imshow(
        np.ma.masked_equal(counts.reshape(side, side), 0),
        norm=LogNorm(1, max(counts.max(), 2)),
        extent=(-0.5, edge, edge, -0.5),
        interpolation="nearest",
    )
    if block > 1:
        figure.colorbar(image, label=f"nonzeros in a block of {block} by {block}")
    axes.set(title=f"{matrix.nnz:,} nonzeros in {n:,} columns", xlabel="column", ylabel="row")
    return figure


def _sphere_of(model: jc.Model) -> jc.Sphere | None:
    """Only one that takes the first two columns of x."""
    kernel = model.kernel
    while isinstance(kernel, jc.SpaceTime | jc.Nonstationary):
        kernel = kernel.kernel
    return kernel if isinstance(kernel, jc.Sphere) else None


def _draw_variogram(axes: Axes, model: jc.Model, values: np.ndarray, noise: np.ndarray) -> None:
    rows = np.random.default_rng(0).permutation(len(values))[:_MOST_VARIOGRAM_POINTS]
    x, (i, j) = model.x[rows], np.triu_indices(len(rows), 1)
    with jax.enable_x64(True):
        covariance = np.asarray(model.kernel(x))
    variance = np.diag(covariance) + noise[rows]
    fitted = (variance[i] + variance[j]) / 2 - covariance[i, j]
    empirical = pdist(values[rows, None], "sqeuclidean") / 2

    has_time = isinstance(model.kernel, jc.SpaceTime) and np.ptp(x[:, :-1], axis=0).any()
    distances, label = pdist(x[:, :-1] if has_time else x), "distance"
    if (sphere := _sphere_of(model)) and np.ptp(x[:, :2], axis=0).any():
        east, north = np.radians(x[:, :2]).T
        unit = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
        chords = pdist(np.column_stack(unit))
        distances = 2 * float(sphere.radius) * np.arcsin(np.minimum(chords / 2, 1))
    reach = max(distances.max() / 2, np.median(distances))
    used = distances <= reach
    if has_time:  # pairs far apart in time would hide what distance does
        waits = pdist(x[:, -1:])
        used &= waits <= np.quantile(waits[used], 0.05)
        label = "distance, between rows near in time"
    lags = np.digitize(distances[used], np.linspace(0, reach, _LAGS + 1)[1:-1])
    pairs = np.bincount(lags)
    distance, empirical, fitted = (
        np.bincount(lags, each[used])[pairs > 0] / pairs[pairs > 0]
        for each in (distances, empirical, fitted)
    )
    top = 1.1 * max(empirical.max(), fitted.max())
    sizes = 10 + 60 * pairs[pairs > 0] / pairs.max()
    axes.scatter(distance, empirical, s=sizes, label="empirical, larger for more pairs")
    axes.plot(distance, fitted, color="tab:orange", label="fitted")
    axes.set(xlabel=label, ylabel="semivariance", xlim=(0, None), ylim=(0, top))
    axes.locator_params(axis="x", nbins=6)
    axes.legend(loc="lower right")


def _north_over_east(latitudes: np.ndarray) -> float:
    advice = "With lonlat, x_new holds longitude, then latitude, in degrees."
    checks.refuse("latitude", latitudes, np.abs(latitudes) > 90, "must be within ±90", advice)
    return 1 / np.cos(np.radians(latitudes.min() + latitudes.max()) / 2)


def _planar(name: str, x: ArrayLike) -> np.ndarray:
    with jax.enable_x64(True):
        points = np.asarray(checks.points(name, x), float)
    if points.shape[1] != 2:
        raise ValueError(
            f"{name} must have two columns to be drawn, but has {points.shape[1]}. "
            f"Pass two of them, as in {name}[:, :2]."
        )
    return points


def _grid_lines(coordinate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lines, and each point's. Those that a mask left empty stay, or cells would widen."""
    lines, places = np.unique(coordinate, return_inverse=True)
    steps = (lines - lines[0]) / np.diff(lines).min(initial=np.inf)
    if steps[-1] > len(coordinate) or np.abs(steps - steps.round()).max() > 1e-3:
        return lines, places
    return np.linspace(lines[0], lines[-1], round(steps[-1]) + 1), steps.round().astype(int)[places]


def _paint(axes: Axes, points: np.ndarray, values: np.ndarray, colours: str) -> Any:
    (across, column), (up, row) = map(_grid_lines, points.T)
    # Scattered points share no coordinates, however few they are.
    distinct = len(np.unique(column)), len(np.unique(row))
    shared = min(distinct) > 1 and 2 * max(distinct) <= len(points)
    if shared and len(across) * len(up) <= _MOST_CELLS_PER_POINT * len(points):
        cells = np.full((len(up), len(across)), np.nan)
        cells[row, column] = values
        return axes.pcolormesh(across, up, cells, cmap=colours, shading="nearest", rasterized=True)
    (x, y), size = points.T, np.clip(40_000 / len(points), 1, 40)
    return axes.scatter(x, y, c=values, s=size, cmap=colours, linewidths=0, rasterized=True)
