"""Numbers that are unlikely to be measurements: undeclared codes, and wild values."""

import argparse

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables import missing
from jaxchol._cli.tables.table import Table, count_found

_USUAL_CODES = (
    *(sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(2, 9)),
    *(-99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99, 999.9, 9999.9, -999.25),
    *(-32768.0, -32767.0, 32767.0, 65535.0),
)
_HUGE = 1e20  # GSLIB's 1e21, Surfer's 1.7e38 and NetCDF's fill value lie beyond it
_GAP = 3  # times the range of the other values
_FAR = 100  # times the distance from the median that holds 95% of the values


def is_meant(name: str, options: argparse.Namespace) -> bool:
    """Whether the user vouches for the column, with --as-is."""
    return count_found([name], options.as_is) > 0


def flag_codes(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """Returns the values without the codes."""
    suspect = np.abs(values) >= _HUGE
    codes = [*np.unique(values[suspect])[:5], *_USUAL_CODES]
    found = {code: rows for code in codes if (rows := missing.equals(values, code)).any()}
    others = values[~np.any([suspect, np.isnan(values), *found.values()], axis=0)]
    if not found or len(others) == 0 or np.abs(others).max() > _HUGE / 1e3:  # really that large
        return values
    low, high, most_repeats = others.min(), others.max(), pd.Series(others).value_counts().iloc[0]
    for code, rows in found.items():
        margin = (high - low) * (0.1 if code <= -999 else 1.0)
        stands_apart = code < 0 <= low or not low - margin <= code <= high + margin
        if stands_apart or (abs(code) >= 999 and rows.sum() > 3 * most_repeats):
            complaint = (
                "looks like a code for a missing value. If it is, pass --missing "
                f"{str(code).removesuffix('.0')}. If it is a number, pass --as-is {name}."
            )
            table.flag(name, rows, complaint)
            values = np.where(rows, np.nan, values)
    return values


def report_wild(table: Table, name: str, values: np.ndarray, share: float, sways: bool) -> None:
    """A problem if such a value `sways` the whole fit, and the tail of skewed data cannot hold it.

    Otherwise the result is right for the cell as it stands, and a warning will do. `values` are NaN
    where there is nothing to judge.
    """
    rows = wild(values, share)
    if not rows.any():
        return
    others, cells = np.where(rows, np.nan, values), table.column(name)
    low, high = (str(cells[end(others)]).strip() for end in (np.nanargmin, np.nanargmax))
    complaint = (
        f"is far from the other values, which run from {low} to {high}. If it is wrong, correct "
        f"it or pass it to --missing. If it is right, pass --as-is {name}."
    )
    is_signed = (values < 0).any()
    if sways and (is_signed or wild(np.log1p(values / np.median(values[values > 0])), share).any()):
        table.flag(name, rows, complaint)
    else:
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
