"""Warn of numbers that are unlikely to be measurements: undeclared codes, and wild values."""

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables.table import Table

_USUAL_CODES = (
    *(sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(2, 9)),
    *(-99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99, 999.9, 9999.9, -999.25),
    *(-32768.0, -32767.0, 32767.0, 65535.0),
)
_HUGE = 1e20  # GSLIB's 1e21, Surfer's 1.7e38 and NetCDF's fill value lie beyond it
_GAP = 3  # times the range of the other values
_FAR = 100  # times the distance from the median that holds 95% of the values


def warn_of_codes(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """Returns the rows that it warned of, as a mask."""
    suspect = np.isin(values, _USUAL_CODES) | (np.abs(values) >= _HUGE)
    others = values[~suspect & ~np.isnan(values)]
    warned = np.zeros(len(values), bool)
    if not suspect.any() or len(others) == 0:
        return warned
    low, high = others.min(), others.max()
    if max(-low, high) > _HUGE / 1e3:  # a quantity that really is that large
        return warned
    most_repeats = pd.Series(others).value_counts().iloc[0]
    for code in np.unique(values[suspect])[:5]:
        rows = values == code
        margin = (high - low) * (0.1 if code <= -999 else 1.0)
        stands_apart = code < 0 <= low or not low - margin <= code <= high + margin
        if stands_apart or (abs(code) >= 999 and rows.sum() > 3 * most_repeats):
            warned |= rows
            messages.warn(
                f"{table.header.source}, column {name!r} has {_spelled(code)} in "
                f"{messages.counted(rows.sum(), 'row')} ({table.lines_of(rows)}), read as a "
                f"number. If it marks a missing value, pass --missing {_spelled(code)}."
            )
    return warned


def warn_of_wild(table: Table, name: str, values: np.ndarray, most_share: float) -> None:
    """`values` are NaN where there is nothing to judge."""
    rows = wild(values, most_share)
    if rows.any():
        others, cells = np.where(rows, np.nan, values), table.column(name)
        low, high = (str(cells[end(others)]).strip() for end in (np.nanargmin, np.nanargmax))
        complaint = (
            f"is far from the other values, which run from {low} to {high}, and was used as it "
            "is. If it is wrong, correct it or pass it to --missing."
        )
        messages.warn(table.remark(name, rows, complaint))


def wild(values: np.ndarray, most_share: float) -> np.ndarray:
    """A mask of the values beyond a wide gap, if they are under `most_share` of all, or very far.

    A multiple of the spread alone would mark the whole tail of skewed data, such as concentrations.
    """
    present = np.sort(values[~np.isnan(values)])
    distinct, counts = np.unique(present, return_counts=True)
    if len(distinct) < 3:
        return np.zeros(len(values), bool)
    median = present[len(present) // 2]
    outwards = np.argsort(np.abs(distinct - median), kind="stable")
    distinct, inside = distinct[outwards], np.cumsum(counts[outwards])[:-1]
    ranges = np.maximum.accumulate(distinct) - np.minimum.accumulate(distinct)
    is_gap = (
        (ranges[:-1] > 0)
        & (np.diff(ranges) / (_GAP * (1 + 10 / inside)) > ranges[:-1])  # few rows show less range
        & (len(present) - inside < max(most_share * len(present), 2))
        # Many different values beyond a gap are a second population, as after a run of zeros.
        & (np.arange(len(inside), 0, -1) <= max(len(distinct) / 4, 2))
    )
    distances = np.abs(distinct - median)
    reach = _FAR * float(np.quantile(np.abs(present[present != median] - median), 0.95))
    if is_gap.any():
        reach = min(reach, distances[np.argmax(is_gap)])
    return np.abs(values - median) > reach


def _spelled(code: float) -> str:
    return repr(float(code)).removesuffix(".0")
