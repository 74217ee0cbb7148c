"""The one way from other libraries' arrays and tables to NumPy.

`numpy.asarray` alone would drop a mask, and its casts would count a date in whatever unit it has.
"""

import contextlib
import dataclasses
import datetime
from itertools import chain
from typing import Any

import numpy as np

# Anything that NumPy converts: arrays, numbers, lists, pandas and xarray objects.
ArrayLike = Any

TIME_TYPES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_NESTED = (list, tuple)


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns, each of its own type, taken from another library's table."""

    column_names: tuple[str, ...]
    columns: list[ArrayLike]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]), len(self.columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(np.column_stack([as_array(column) for column in self.columns]), dtype)


def holds(cells: ArrayLike, types: type | tuple[type, ...]) -> bool:
    """Whether any cell is of these types."""
    return any(issubclass(kind, types) for kind in set(map(type, cells)))


def is_gap(cell: object) -> bool:
    """Whether it is None, NaN, NaT, masked or pandas' NA."""
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return True
    return isinstance(cell, (float, np.floating, *TIME_TYPES)) and bool(cell != cell)


def unmasked(value: ArrayLike) -> ArrayLike:
    """The value with a gap for each masked cell, also within lists. Anything else is kept."""
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return value.data
        kind = value.dtype.kind
        cells = value.data.astype(float if kind in "iub" else value.dtype if kind in "fMm" else "O")
        cells[np.ma.getmaskarray(value)] = "NaT" if kind in "Mm" else np.nan
        return cells[()]
    return [unmasked(part) for part in value] if _hides_masks(value) else value


def _hides_masks(value: ArrayLike) -> bool:
    if not isinstance(value, _NESTED):
        return False
    if holds(value, np.ma.MaskedArray):
        return True
    if not holds(value, _NESTED):
        return False
    return _hides_masks(list(chain.from_iterable(p for p in value if isinstance(p, _NESTED))))


def _converted(value: ArrayLike) -> np.ndarray:
    array = np.asanyarray(unmasked(value))
    return np.asarray(unmasked(array))  # a netCDF variable converts to a masked array


def as_array(value: ArrayLike) -> np.ndarray:
    """An array with a gap for each masked cell. A list with text keeps the types of its cells."""
    array = _converted(value)
    if array.dtype.kind in "US" and isinstance(value, _NESTED):
        return np.array(unmasked(value), object)
    return array


def as_numbers(value: ArrayLike) -> np.ndarray:
    """Real numbers with NaN for gaps, or else a TypeError or ValueError.

    Text that spells a number is read as one if it stands in a table or an array of objects.
    """
    array = _converted(value)
    if array.dtype.kind in "fiub":
        return array
    if array.dtype != object or value is None:
        raise TypeError(f"its type is {array.dtype}")
    cells = array.ravel()
    if holds(cells, refused := (*TIME_TYPES, np.complexfloating)):
        place = next(i for i, cell in enumerate(cells) if isinstance(cell, refused))
        raise TypeError(f"row {place // array[:1].size if array.ndim else 0} has {cells[place]!r}")
    if not holds(cells, np.ma.MaskedArray):
        with contextlib.suppress(TypeError):  # for pandas' NA
            return array.astype(float)
    numbers = [np.nan if is_gap(cell) else unmasked(cell) for cell in cells]
    return np.array(numbers, float).reshape(array.shape)


def columns_of(table: ArrayLike) -> list[ArrayLike]:
    """The columns, each of its own type. There are none unless it has two dimensions."""
    if hasattr(table, "columns") and len(getattr(table, "shape", ())) == 2:
        if hasattr(table, "iloc"):
            return [table.iloc[:, i] for i in range(table.shape[1])]
        # Arrow's `columns` are the columns, and polars' are their names.
        return [table[c] if isinstance(c, str) else c for c in table.columns]
    if isinstance(table, _NESTED):
        are_rows = all(isinstance(row, _NESTED) or getattr(row, "ndim", 0) == 1 for row in table)
        if not are_rows or len(set(map(len, table))) != 1:
            return []
        rows = (as_array(row) if hasattr(row, "dims") else row for row in table)  # xarray's
        return [list(column) for column in zip(*rows, strict=True)]
    array = as_array(table)
    return list(array.T) if array.ndim == 2 else []
