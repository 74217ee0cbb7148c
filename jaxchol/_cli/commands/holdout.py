"""Score a fit on sites that it has not seen."""

import argparse
from typing import NamedTuple

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.commands import lognormal
from jaxchol._cli.commands.measurements import FEWEST_ROWS, Measurements
from jaxchol._cli.tables.columns import stacked
from jaxchol._src.models.cross_validation import shuffled, station_columns

_KM_PER_DEGREE = 111.195
_LEVEL = 0.95
_NAMES = {
    "log_score": "Log score",
    "brier": "Brier score",
    "interval_score": f"{_LEVEL:.0%} interval score",
    "coverage": f"{_LEVEL:.0%} coverage",
}


class Split(NamedTuple):
    training: np.ndarray
    held_out: np.ndarray
    extent: str  # such as "at 12 sites"


def split(data: Measurements, options: argparse.Namespace) -> Split:
    """Whole sites or blocks at random, until they hold as near the fraction of the rows as can be.

    A site's other rows would give away its held-out ones, and the scores would flatter the map.
    """
    keys, noun = _groups(data, options.block_size)
    groups = shuffled(keys.T.tolist(), options.seed)
    sizes = np.bincount(groups)
    if len(sizes) == 1:
        advice = "Use a smaller --block-size." if options.block_size else "Check --coords."
        raise ValueError(f"--holdout takes whole {noun}s, but all rows share one. {advice}")
    wanted = round(options.holdout * len(groups))
    count = np.abs(np.cumsum(sizes) - wanted).argmin() + 1 if wanted else 0
    if wanted < len(groups):
        count = min(count, len(sizes) - 1)
    is_held = groups < count
    if not 1 <= is_held.sum() <= len(groups) - FEWEST_ROWS:
        raise ValueError(
            f"--holdout {options.holdout} holds out {is_held.sum()} of {len(groups)} rows, as "
            f"whole {noun}s. It must take at least 1 and leave at least {FEWEST_ROWS}."
        )
    extent = f"{'in' if options.block_size else 'at'} {count:,} of {len(sizes):,} {noun}s"
    return Split(data.rows[~is_held], data.rows[is_held], extent)


def _groups(data: Measurements, block_size: float | None) -> tuple[np.ndarray, str]:
    """For each row, numbers that it shares with the rows of its group; and what a group is."""
    columns = data.columns
    places = stacked(data.values, columns.coords, data.rows)
    if columns.lonlat:  # one place has several longitudes, and a pole has them all
        places[:, 0] = np.round(places[:, 0] % 360, 9) % 360 * (np.abs(places[:, 1]) < 90)
    if block_size and columns.lonlat:
        step = block_size / _KM_PER_DEGREE
        band = places[:, 1] // step
        shrinking = np.cos(np.radians(np.clip((band + 0.5) * step, -90, 90)))
        return np.column_stack([places[:, 0] * shrinking // step, band]), "block"
    if block_size:
        return (places - places.min(axis=0)) // block_size, "block"
    times = stacked(data.values, [columns.time], data.rows) if columns.time else places[:, :0]
    keys = station_columns(np.hstack([places, times]), times.shape[1])
    return keys, "time" if keys.shape[1] > places.shape[1] else "site"


def report(
    model: jc.Model, data: Measurements, split: Split, options: argparse.Namespace
) -> list[str]:
    columns, values, rows = data.columns, data.values, split.held_out
    held_out = f"{messages.counted(len(rows), 'held-out row')} {split.extent}"
    lines = [f"Scores on {held_out}, from a fit without them"]
    for name in filter(columns.levels.__contains__, columns.covariates):
        levels = columns.levels[name]
        is_seen = np.isin(values[name][rows], values[name][split.training])
        if unseen := [levels[i] for i in np.unique(values[name][rows[~is_seen]]).astype(int)]:
            lines.append(
                f"Not scored: {messages.counted((~is_seen).sum(), 'row')} whose {name} that fit "
                f"never saw ({messages.first_few(map(messages.quoted, unseen))})"
            )
        rows = rows[is_seen]
    for output, name in enumerate(columns.values):
        own = rows[~np.isnan(values[name][rows])]
        if columns.further_values:
            lines.append(f"{name}, in {messages.counted(len(own), 'row')}")
        found = _scores(model, data, own, output, options) if len(own) else {}
        for score, value in found.items():
            text = f"{value:.3f}" if score == "coverage" else f"{value:.5g}"
            lines.append(f"  {_NAMES.get(score, score.upper()):<20}{text}")
    return lines


def _scores(
    model: jc.Model, data: Measurements, rows: np.ndarray, output: int, options: argparse.Namespace
) -> dict[str, float]:
    columns, values = data.columns, data.values
    x, terms = columns.arguments(values, rows, output)
    prediction = model.predict(x, **terms)
    y, offset = values[columns.values[output]][rows], columns.offsets(values, rows)
    if data.distribution.name != "gaussian":
        known = {name: column[rows] for name, column in data.distribution.known.items()}
        scores = model.scores(prediction, y, offset, **known)
        if columns.is_log:  # a detected value's density is that of its logarithm, over the value
            scores["log_score"] -= np.mean(y * (y > known["limit"]))
        return scores
    if offset is not None:
        prediction = prediction._replace(mean=prediction.mean + offset)
    noise = np.ravel(model.noise)[output]
    if columns.is_log:
        return lognormal.scores(prediction, y, noise, _LEVEL)
    noise += values[options.error_sd][rows] ** 2 if options.error_sd else 0.0
    return jc.scores(prediction, y, noise, _LEVEL)._asdict()
