"""Missing values: the usual words, and the codes that a user declares."""

import contextlib
from collections.abc import Sequence

import numpy as np

_WORDS = ("", "na", "n/a", "#n/a", "nan", "-nan", "null")


def stripped(cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """Cells as text without surrounding spaces, and empty where they spell a missing value."""
    words = {*_WORDS, *(code.strip().lower() for code in codes)}
    texts = map(str.strip, map(str, cells))
    return np.array(["" if text.lower() in words else text for text in texts], dtype=object)


def without_codes(values: np.ndarray, codes: Sequence[str]) -> np.ndarray:
    """NaN wherever a number equals a code, so that -999 also covers -999.00."""
    for code in codes:
        with contextlib.suppress(ValueError):
            values = np.where(equals(values, float(code.replace(",", "."))), np.nan, values)
    return values


def equals(values: np.ndarray, code: float) -> np.ndarray:
    """Also as float32 holds the code, which for -99.9 is -99.9000015."""
    with np.errstate(over="ignore"):
        return (values == code) | np.isclose(values, float(np.float32(code)), rtol=1e-8, atol=0)
