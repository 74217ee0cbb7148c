"""Missing values: the usual words, the codes that a user declares, and codes left undeclared."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables.table import Table, all_text, only

_WORDS = ("", "na", "n/a", "#n/a", "nan", "-nan", "null")
_USUAL_CODES = (
    *(sign * (10.0**digits - 1) for sign in (-1, 1) for digits in range(2, 9)),
    *(-99.9, -99.99, -999.9, -999.99, -9999.9, -9999.99, 999.9, 9999.9, -999.25),
    *(-32768.0, -32767.0, 32767.0, 65535.0),
)
_HUGE = 1e20  # GSLIB's 1e21, Surfer's 1.7e38 and NetCDF's fill value lie beyond it


def stripped(cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """Cells as text without surrounding spaces, and empty where they spell a missing value."""
    if not codes and all_text(cells) and only("".join(cells), "0123456789+-.,eE"):
        return cells
    words = {*_WORDS, *(code.strip().lower() for code in codes)}
    texts = map(str.strip, map(str, cells))
    return np.array(["" if text.lower() in words else text for text in texts], dtype=object)


def without_codes(values: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """NaN wherever a number equals a code, so that -999 also covers -999.00."""
    for code in codes:
        with contextlib.suppress(ValueError):
            values = np.where(values == float(code.replace(",", ".")), np.nan, values)
    return values


def warn_of_codes(table: Table, name: str, values: np.ndarray) -> None:
    suspect = np.isin(values, _USUAL_CODES) | (np.abs(values) >= _HUGE)
    others = values[~suspect & ~np.isnan(values)]
    if not suspect.any() or len(others) == 0:
        return
    low, high = others.min(), others.max()
    if max(-low, high) > _HUGE / 1e3:  # a quantity that really is that large
        return
    most_repeats = pd.Series(others).value_counts().iloc[0]
    for code in np.unique(values[suspect])[:5]:
        rows = values == code
        margin = (high - low) * (0.1 if code <= -999 else 1.0)
        stands_apart = code < 0 <= low or not low - margin <= code <= high + margin
        if stands_apart or (abs(code) >= 999 and rows.sum() > 3 * most_repeats):
            spelled = repr(float(code)).removesuffix(".0")
            messages.warn(
                f"{table.header.source}, column {name!r} has {spelled} in "
                f"{messages.counted(rows.sum(), 'row')} ({table.lines_of(rows)}), read as a "
                f"number. If it marks a missing value, pass --missing {spelled}."
            )
