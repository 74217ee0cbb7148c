"""`jaxchol demo`: map real terrain from a random sample of its elevations."""

import argparse

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.tables import writing
from jaxchol._src.inputs import files

_SAMPLED_FRACTION = 0.05
_K = 10  # half the default: less to compile
_KM_PER_DEGREE = 111.2


def run(options: argparse.Namespace) -> None:
    writing.check_outputs([options.output], [])
    jc.setup()
    points, elevation = terrain()
    x, y = points.reshape(-1, 2), elevation.ravel()
    sampled = np.random.default_rng(0).permutation(len(y)) < _SAMPLED_FRACTION * len(y)

    messages.note(f"Fitting {sampled.sum():,} of {len(y):,} elevations (Jacksboro, Tennessee).")
    model = jc.fit(jc.Matern(nu=1.5), x[sampled], y[sampled], k=_K, progress=messages.is_watched())
    print(model.summary(), "Lengths are in km, elevations in m.", sep="\n", flush=True)

    messages.note("Predicting the rest.")
    prediction = model.predict(x, k=2 * _K)
    held_out = jc.Prediction(prediction.mean[~sampled], prediction.variance[~sampled])
    scores = jc.scores(held_out, y[~sampled], noise=model.noise)
    print(f"\nOn {(~sampled).sum():,} held-out elevations, whose sd is {y[~sampled].std():.1f} m")
    print(f"  RMSE          {scores.rmse:.2f} m")
    print(f"  95% coverage  {scores.coverage:.3f}", flush=True)

    messages.note("Comparing with nearest neighbours.")
    print(_comparison(model))

    with files.replacing(options.output) as draft:
        _picture(points, elevation, prediction, sampled.sum()).savefig(draft)
    messages.note(f"Wrote {options.output}.")


def terrain() -> tuple[np.ndarray, np.ndarray]:
    """matplotlib's elevation sample: km east and north, (rows, columns, 2), and metres."""
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as data:
        elevation = data["elevation"][::-1].astype(float)  # stored from north to south
        latitude = np.radians((data["ymin"] + data["ymax"]) / 2)
        east = np.arange(elevation.shape[1]) * data["dx"] * _KM_PER_DEGREE * np.cos(latitude)
        north = np.arange(elevation.shape[0]) * data["dy"] * _KM_PER_DEGREE
    return np.stack(np.meshgrid(east, north), axis=-1), elevation


def _comparison(model: jc.Model) -> str:
    pattern, residuals = jc.knn_pattern(model.x, _K), model.y - model.mean
    nearest = jc.log_likelihood(model.kernel, model.x, residuals, pattern, model.noise)
    return (
        f"\nLog-likelihood at the fitted parameters, k = {_K} (higher is better)\n"
        f"  conditional selection  {model.log_likelihood:.1f}\n"
        f"  nearest neighbours     {float(nearest):.1f}"
    )


def _picture(
    points: np.ndarray, truth: np.ndarray, prediction: jc.Prediction, samples: int
) -> Figure:
    heights = {"cmap": "terrain", "vmin": truth.min(), "vmax": truth.max()}
    panels: dict[str, tuple[np.ndarray, dict]] = {
        "Truth": (truth, heights),
        f"Prediction from {samples:,} points": (prediction.mean, heights),
        "Uncertainty (sd)": (np.sqrt(prediction.variance), {"cmap": "magma"}),
    }
    width, height = points[-1, -1]
    figure = Figure(figsize=(12, 3.7), layout="compressed")
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, (values, colours)) in zip(all_axes, panels.items(), strict=True):
        image = np.reshape(values, truth.shape)
        drawn = axes.imshow(image, origin="lower", extent=(0, width, 0, height), **colours)
        axes.set(title=title, xlabel="km east")
        figure.colorbar(drawn, label="m")
    all_axes[0].set_ylabel("km north")
    return figure
