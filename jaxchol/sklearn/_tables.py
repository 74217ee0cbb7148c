"""What scikit-learn's own validation would get wrong: masks, times and labels that are not text."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from jaxchol._src.inputs.arrays import ArrayLike, as_array, columns_of, unmasked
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


class GroupsMixin(TableMixin):
    """Takes groups from columns of X, so that they pass through pipelines and folds."""

    group_columns: int | str | Sequence[int | str] | None = None
    _group_places: Sequence[int] = ()

    def _validated(self, X: ArrayLike, *y: ArrayLike, **rules: Any) -> tuple[Any, ...]:
        """The points, their labels or None, and in a fit y."""
        columns = columns_of(X) if self.group_columns is not None else []
        if y:
            self._group_places = _places(self.group_columns, names_of(X), len(columns))
        elif self._group_places and not hasattr(self, "feature_names_in_"):
            columns = columns_of(X := aligned("X", X, self._names))
        groups = None
        if (places := self._group_places) and len(columns) > max(places):
            groups = np.column_stack([as_array(columns[i]).astype(object) for i in places])
            X = _with_columns(X, dict.fromkeys(places, np.zeros(len(groups))))
        if y:
            X, values = validate_data(self, self._fit_columns(X), *y, dtype=np.float64, **rules)
            return np.delete(X, places, axis=1) if places else X, groups, values
        X = validate_data(self, self._like_fitted(X), dtype=np.float64, reset=False)
        return np.delete(X, places, axis=1) if places else X, groups


def _places(chosen: int | str | Sequence[int | str] | None, names: Names, count: int) -> list[int]:
    places = []
    for column in [chosen] if isinstance(chosen, int | str) else () if chosen is None else chosen:
        if column not in names and column not in range(-count, count):
            raise ValueError(
                f"group_columns has {column!r}, but X has {count} columns"
                f"{f', named {list(names)}' * bool(names)}. Give their names or positions."
            )
        places.append(names.index(column) if isinstance(column, str) else int(column) % count)
    return places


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
    return _with_columns(table, {i: counted(c.values, units[i]) for i, c in times.items()})


def _with_columns(table: ArrayLike, new: dict[int, np.ndarray]) -> ArrayLike:
    if not new:
        return unmasked(table)
    if hasattr(table, "isetitem"):  # a data frame, whose names scikit-learn must still see
        table = table.copy()
        for i, column in new.items():
            table.isetitem(i, column)
        return table
    columns = enumerate(columns_of(table))
    return np.column_stack([new[i] if i in new else unmasked(c) for i, c in columns])
