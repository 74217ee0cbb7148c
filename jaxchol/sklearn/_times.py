"""Columns of dates and durations as numbers."""

import numpy as np
import pandas as pd

from jaxchol._src.inputs.checks import ArrayLike


def time_units(X: ArrayLike) -> dict[int, str]:
    """The unit of each column of dates or durations."""
    if isinstance(X, pd.DataFrame):
        types = [getattr(dtype, "base", dtype) for dtype in X.dtypes]
    else:
        types = [X.dtype] * X.shape[1] if isinstance(X, np.ndarray) and X.ndim == 2 else []
    return {i: np.datetime_data(t)[0] for i, t in enumerate(types) if t.kind in "Mm"}


def as_numbers(X: ArrayLike, units: dict[int, str]) -> ArrayLike:
    """Times counted in the units of the fit. scikit-learn would count each array in its own."""
    if not (found := time_units(X)):
        return X
    if found.keys() != units.keys():
        raise ValueError(
            f"X has dates or durations in columns {list(found)}, but had them in {list(units)} in "
            "the fit. Pass both in the same form."
        )
    table = X.copy() if isinstance(X, pd.DataFrame) else np.zeros(X.shape)
    for i, unit in units.items():
        times = X.iloc[:, i].values if isinstance(X, pd.DataFrame) else X[:, i]
        whole = times.astype(f"{times.dtype.kind}8[{unit}]")
        length = (whole + 1).astype(times.dtype) - whole.astype(times.dtype)
        rest = times - whole.astype(times.dtype)
        fraction = rest.astype(np.int64) / np.maximum(length.astype(np.int64), 1)
        counts = np.where(np.isnat(times), np.nan, whole.astype(np.int64) + fraction)
        if isinstance(table, pd.DataFrame):
            table.isetitem(i, counts)
        else:
            table[:, i] = counts
    return table
