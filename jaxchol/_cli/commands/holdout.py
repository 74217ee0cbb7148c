"""Score a fit on rows that it has not seen."""

import argparse
from typing import Any

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.tables.columns import Columns, stacked

FEWEST_ROWS = 3
_LEVEL = 0.95
_NAMES = {
    "log_score": "Log score",
    "brier": "Brier score",
    "interval_score": f"{_LEVEL:.0%} interval score",
    "coverage": f"{_LEVEL:.0%} coverage",
}


def split(rows: np.ndarray, fraction: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    count = round(fraction * len(rows))
    if not 1 <= count <= len(rows) - FEWEST_ROWS:
        raise ValueError(
            f"--holdout {fraction} holds out {count} of {len(rows)} rows. "
            f"It must take at least 1 and leave at least {FEWEST_ROWS}."
        )
    shuffled = np.random.default_rng(seed).permutation(rows)
    return np.sort(shuffled[count:]), np.sort(shuffled[:count])


def report(
    model: Any,
    columns: Columns,
    values: dict[str, np.ndarray],
    rows: np.ndarray,
    options: argparse.Namespace,
) -> list[str]:
    lines = [f"Scores on {messages.counted(len(rows), 'held-out row')}, from a fit without them"]
    for output, name in enumerate(columns.values):
        own = rows[~np.isnan(values[name][rows])]
        if columns.further_values:
            lines.append(f"{name}, in {messages.counted(len(own), 'row')}")
        found = _scores(model, columns, values, own, output, options) if len(own) else {}
        for score, value in found.items():
            text = f"{value:.3f}" if score == "coverage" else f"{value:.5g}"
            lines.append(f"  {_NAMES.get(score, score.upper()):<20}{text}")
    return lines


def _scores(
    model: Any,
    columns: Columns,
    values: dict[str, np.ndarray],
    rows: np.ndarray,
    output: int,
    options: argparse.Namespace,
) -> dict[str, float]:
    points, covariates = (
        columns.points(values, rows, output),
        stacked(values, columns.covariates, rows),
    )
    prediction = model.predict(points, covariates=covariates)
    y, offset = values[columns.values[output]][rows], columns.offsets(values, rows)
    if options.family != "gaussian":
        known = {n: values[c][rows] for n in ("trials", "limit") if (c := getattr(options, n))}
        return model.scores(prediction, y, offset, **known)
    noise = np.ravel(model.noise)[output]
    noise += values[options.error_sd][rows] ** 2 if options.error_sd else 0.0
    return jc.scores(prediction, y if offset is None else y - offset, noise, _LEVEL)._asdict()
