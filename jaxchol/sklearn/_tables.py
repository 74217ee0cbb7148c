"""What scikit-learn's own validation would get wrong or lose: masks, times, labels and names."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_X_y
from sklearn.utils.validation import validate_data

from jaxchol._src.inputs.arrays import ArrayLike, Table, columns_of, holds, unmasked
from jaxchol._src.inputs.names import Names, aligned, names_of
from jaxchol._src.inputs.times import Times, counted, times_in

Columns = int | str | Sequence[int | str | bool] | None


class TableMixin:
    """Remembers the columns of the fit, in plain values that any later release can unpickle.

    Groups come from columns of X, so that they pass through pipelines and folds.
    """

    group_columns: Columns = None
    _group_places: Sequence[int] = ()
    _names: Names = ()
    _time_units: Mapping[int, str] = {}
    _time_kinds: Mapping[int, str] = {}

    def _validated(self, X: ArrayLike, *y: ArrayLike, **rules: Any) -> tuple[Any, ...]:
        """The points and their groups or None, with any names; and in a fit y."""
        if not y and not hasattr(self, "feature_names_in_"):  # scikit-learn checks those
            X = aligned("X", X, self._names)
        if columns := columns_of(X):  # anything else is refused below
            validate_data(self, X, *y, reset=bool(y), skip_check_array=True)
        if y:
            self._names = names_of(X) if columns else ()
            self._group_places = _places(self.group_columns, self._names, len(columns))
        places = self._group_places if columns else ()
        others = [i for i in range(len(columns)) if i not in places]
        numbers = self._counted({i: columns[i] for i in others}, is_fit=bool(y))
        if places or numbers:
            X = np.column_stack([unmasked(numbers.get(i, columns[i])) for i in others])
        rules |= {"dtype": np.float64, "copy": True, "estimator": self}
        X = unmasked(X)
        X, *values = check_X_y(X, *y, **rules) if y else [check_array(X, input_name="X", **rules)]
        groups = self._table(places, [columns[i] for i in places]) if places else None
        return self._table(others, list(X.T)) if self._names else X, groups, *values

    def _table(self, places: Sequence[int], columns: list[ArrayLike]) -> Table:
        return Table(tuple(self._names[i] for i in places if self._names), columns)

    def _counted(self, columns: dict[int, ArrayLike], is_fit: bool) -> dict[int, np.ndarray]:
        """Those that hold times, counted in the units that they had in the fit."""
        times = _times("X", columns)
        if is_fit:
            self._time_units = {i: column.unit for i, column in times.items()}
            self._time_kinds = {i: column.kind for i, column in times.items()}
        elif self._time_units and not times:
            warnings.warn(
                "X has numbers where the fit had dates or durations. They are read as counts of "
                f"these units, by column: {self._time_units}. Pass times to have them converted.",
                stacklevel=4,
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
        return {i: counted(column.values, self._time_units[i]) for i, column in times.items()}


def _places(chosen: Columns, names: Names, count: int) -> list[int]:
    columns = [] if chosen is None else np.atleast_1d(np.asarray(chosen, object)).tolist()
    if holds(columns, (bool, np.bool_)):
        if len(columns) != count:
            raise ValueError(
                f"group_columns is a mask of {len(columns)}, but X has {count} columns."
            )
        columns = np.flatnonzero(columns).tolist()
    for column in columns:
        if column not in names and column not in range(-count, count):
            raise ValueError(
                f"group_columns has {column!r}, but X has {count} columns"
                f"{f', named {list(names)}' * bool(names)}. Give their names, positions or mask."
            )
    return [names.index(c) if isinstance(c, str) else int(c) % count for c in columns]


def numeric_targets(y: ArrayLike) -> ArrayLike:
    """y with NaN for masked cells and for NaT, which would be cast to -9e18."""
    is_vector = isinstance(y, list) or getattr(y, "ndim", 0) == 1
    columns = dict(enumerate(columns_of(y) or [y] * is_vector))
    times = {i: counted(t.values, t.unit) for i, t in _times("y", columns).items()}
    return np.column_stack([*map(unmasked, (columns | times).values())]) if times else unmasked(y)


def _times(name: str, columns: dict[int, ArrayLike]) -> dict[int, Times]:
    found = {i: times_in(f"column {i} of {name}", column) for i, column in columns.items()}
    return {i: times for i, times in found.items() if times is not None}
