"""Columns of dates and durations, whatever holds them, as counts of a stated unit."""

import datetime
from typing import NamedTuple

import numpy as np

from jaxchol._src.inputs.arrays import TIME_TYPES, ArrayLike, as_array, holds, is_gap

_NAIVE, _ZONED, _DURATIONS = "dates without a time zone", "dates with a time zone", "durations"
_OTHER = "values that are no times"
_UNEVEN_UNITS = ("Y", "M")


class Times(NamedTuple):
    values: np.ndarray  # datetime64, in UTC if they had a zone, or timedelta64
    kind: str  # in words; times of different kinds cannot be compared

    @property
    def unit(self) -> str:
        return np.datetime_data(self.values.dtype)[0]


def times_in(name: str, column: ArrayLike) -> Times | None:
    """The column's dates or durations, or None if it holds something else."""
    dtype = getattr(column, "dtype", None)
    if dtype is not None and (getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None)):
        return Times(np.asarray(column, getattr(dtype, "base", None)), _ZONED)
    cells = column if isinstance(column, list) else as_array(column)
    if isinstance(cells, np.ndarray) and cells.dtype != object:
        kind = {"M": _NAIVE, "m": _DURATIONS}.get(cells.dtype.kind)
        return Times(cells, kind) if kind else None
    if not holds(cells, TIME_TYPES):
        return None
    kinds = sorted({_kind(cell) for cell in cells if not is_gap(cell)}) or [_NAIVE]
    if kinds == [_OTHER]:  # NaT among numbers
        kinds.append("NaT")
    if len(kinds) > 1:
        raise ValueError(f"{name} mixes {' and '.join(kinds)}. Give all its cells one form.")
    values = ["NaT" if is_gap(cell) else _as_numpy(cell) for cell in cells]
    return Times(np.array(values, "m8" if kinds == [_DURATIONS] else "M8"), kinds[0])


def _kind(cell: object) -> str:
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return _DURATIONS
    if isinstance(cell, datetime.datetime) and cell.utcoffset() is not None:
        return _ZONED
    return _NAIVE if isinstance(cell, TIME_TYPES) else _OTHER


def _as_numpy(cell: object) -> object:
    if hasattr(cell, "to_numpy"):  # pandas' own, which may have nanoseconds
        return cell.to_numpy()
    if isinstance(cell, datetime.datetime) and cell.utcoffset() is not None:
        return cell.astimezone(datetime.UTC).replace(tzinfo=None)
    return cell


def counted(times: np.ndarray, unit: str) -> np.ndarray:
    """How many of a NumPy unit, such as "D": since 1970 for dates, and NaN for NaT."""
    gaps = np.isnat(times)
    if gaps.all():
        return np.full(times.shape, np.nan)
    kind, stored_unit = times.dtype.kind, np.datetime_data(times.dtype)[0]
    if stored_unit in _UNEVEN_UNITS and stored_unit != unit:
        stored_unit = "D" if kind == "M" else "s"
    times = times.astype(f"{kind}8[{stored_unit}]")
    if unit in _UNEVEN_UNITS and stored_unit != unit:
        whole = times.astype(f"{kind}8[{unit}]")
        start, end = whole.astype(times.dtype), (whole + 1).astype(times.dtype)
        counts = whole.astype(np.int64) + (times - start) / (end - start)
    else:  # in floats, since a cast to a finer unit can overflow
        stored, wanted = (np.ones((), f"m8[{each}]") for each in (stored_unit, unit))
        ticks = times.astype(np.int64)
        counts = ticks * (stored / wanted) if stored > wanted else ticks / (wanted / stored)
    return np.where(gaps, np.nan, counts)
