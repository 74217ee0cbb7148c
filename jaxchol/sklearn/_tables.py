"""What scikit-learn's own validation would get wrong: masks, times and labels that are not text."""

import warnings
from collections.abc import Mapping

import numpy as np

from jaxchol._src.inputs.arrays import ArrayLike, columns_of, unmasked
from jaxchol._src.inputs.names import Names, aligned, names_of
from jaxchol._src.inputs.times import Times, counted, times_in


class TableMixin:
    """Remembers the columns of the fit, in plain values that any later release can unpickle."""

    _names: Names = ()
    _time_units: Mapping[int, str] = {}
    _time_kinds: Mapping[int, str] = {}

    def _fit_columns(self, X: ArrayLike) -> ArrayLike:
        """X with gaps for masked cells, and times counted in their own units."""
        times = _times("X", X)
        self._names = names_of(X)
        self._time_units = {i: column.unit for i, column in times.items()}
        self._time_kinds = {i: column.kind for i, column in times.items()}
        return _with_counts(X, times, self._time_units)

    def _like_fitted(self, X: ArrayLike) -> ArrayLike:
        """X with its columns in the order of the fit, and times counted in the units of the fit."""
        if not hasattr(self, "feature_names_in_"):  # scikit-learn checks names that are all text
            X = aligned("X", X, self._names)
        times = _times("X", X)
        if self._time_units and not times:
            warnings.warn(
                "X has numbers where the fit had dates or durations. They are read as counts of "
                f"these units, by column: {self._time_units}. Pass times to have them converted.",
                stacklevel=3,
            )
        elif times.keys() != self._time_units.keys():
            raise ValueError(
                f"X has dates or durations in columns {list(times)}, but had them in "
                f"{list(self._time_units)} in the fit. Pass both in the same form."
            )
        for i, column in times.items():
            if column.kind != self._time_kinds.get(i, column.kind):
                raise ValueError(
                    f"X has {column.kind} in column {i}, but had {self._time_kinds[i]} in the fit. "
                    "Pass both in the same form."
                )
        return _with_counts(X, times, self._time_units)


def numeric_targets(y: ArrayLike) -> ArrayLike:
    """y with NaN for masked cells and for NaT, which would be cast to -9e18."""
    if times := _times("y", y):
        return _with_counts(y, times, {i: column.unit for i, column in times.items()})
    vector = times_in("y", y) if isinstance(y, list) or getattr(y, "ndim", 0) == 1 else None
    return unmasked(y) if vector is None else counted(vector.values, vector.unit)


def _times(name: str, table: ArrayLike) -> dict[int, Times]:
    columns = (times_in(f"column {i} of {name}", c) for i, c in enumerate(columns_of(table)))
    return {i: times for i, times in enumerate(columns) if times is not None}


def _with_counts(table: ArrayLike, times: dict[int, Times], units: Mapping[int, str]) -> ArrayLike:
    counts = {i: counted(column.values, units[i]) for i, column in times.items()}
    if not counts:
        return unmasked(table)
    if hasattr(table, "isetitem"):  # a data frame, whose names scikit-learn must still see
        table = table.copy()
        for i, column in counts.items():
            table.isetitem(i, column)
        return table
    columns = enumerate(columns_of(table))
    return np.column_stack([counts[i] if i in counts else unmasked(c) for i, c in columns])
