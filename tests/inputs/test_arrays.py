"""Other libraries' arrays and tables: masks, times and the labels of columns."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxchol as jc
from jaxchol._src.inputs import checks
from jaxchol._src.inputs.names import aligned, names_of
from jaxchol._src.inputs.times import counted

pytestmark = pytest.mark.filterwarnings("error")

MASKED = np.ma.masked_equal([[1, 2], [3, -9999]], -9999)


class Variable:
    """As in netCDF4."""

    def __array__(self, dtype=None, copy=None):
        return MASKED


GAPPY = {
    "masked": MASKED,
    "masked rows": list(MASKED),
    "masked cells": [list(row) for row in MASKED],
    "one masked row": ([1.0, 2.0], MASKED[1]),
    "masked objects": np.array([[1, 2], [3, np.ma.masked]], object),
    "converts to masked": Variable(),
    "none": [[1, 2], [3, None]],
    "nullable": pd.DataFrame([[1, 2], [3, None]]).convert_dtypes(),
    "xarray": xr.DataArray([[1, 2], [3, np.nan]]),
}


@pytest.mark.parametrize("table", GAPPY.values(), ids=GAPPY)
def test_a_gap_is_a_gap_in_any_form(table):
    with pytest.raises(ValueError, match="x must be finite, but row 1 "):
        checks.points("x", table)
    assert jc.long_form([0.0, 1.0], table).y.tolist() == [1, 2, 3]


def test_masks_in_indices_and_results():
    with pytest.raises(ValueError, match="whole numbers"):
        checks.indices("rows", np.ma.masked_equal([0, 1], 1), 2)
    assert_array_equal(jc.long_form([0.0, 1.0], 1).wide(MASKED[1]), [[3], [np.nan]])


@pytest.mark.parametrize(
    "cell",
    [
        np.datetime64("NaT", "s"),
        np.datetime64("2020-03-04T00", "ns"),
        np.timedelta64(3, "ns"),
        pd.NaT,
        datetime.date(2020, 3, 4),
        np.complex128(1j),
    ],
    ids=repr,
)
def test_a_time_among_numbers_is_refused(cell):
    rows = [[0.5, 1.5], [2.5, cell]]
    for table in np.array(rows, object), pd.DataFrame(np.array(rows, object)):
        with pytest.raises(ValueError, match=r"real numbers.*row 1 has"):
            checks.points("x", table)
        with pytest.raises(ValueError, match="table must hold numbers"):
            jc.long_form([0.0, 1.0], table)
    with pytest.raises(ValueError, match="real numbers"):
        checks.points("x", rows)


@pytest.mark.parametrize(
    ("time", "unit", "count"),
    [
        (np.datetime64("1970-01-02T06", "ns"), "D", 1.25),
        (np.datetime64("1970-02"), "D", 31),
        (np.datetime64("1970-02-15"), "M", 1.5),
        (np.datetime64("1971"), "M", 12),
        (np.datetime64("2300-01-01"), "ns", 120_530 * 86_400e9),  # beyond int64
        (np.timedelta64(6, "15m"), "h", 1.5),
    ],
)
def test_times_are_counted_in_any_unit(time, unit, count):
    assert_array_equal(counted(np.array([time, "NaT"], time.dtype), unit), [count, np.nan])


def frame(labels):
    return pd.DataFrame([np.arange(len(labels))], columns=labels)


@pytest.mark.parametrize(
    "labels",
    [
        [2019, 2020],
        [0, 1],
        [0.5, "depth"],
        pd.MultiIndex.from_tuples([("zinc", 2019), ("zinc", 2020)]),
        pd.to_datetime(["2019", "2020"]),
    ],
    ids=str,
)
def test_any_labels_match_by_name(labels):
    table = frame(labels)
    names, swapped = names_of(table), table.iloc[:, ::-1]
    assert [type(name) for name in names] == [str, str]
    wider = pd.concat([frame([("lead", 2019)]), swapped], axis=1)
    for other in swapped, wider, xr.DataArray(swapped):
        assert_array_equal(aligned("x", other, names), [[0, 1]])
    assert_array_equal(aligned("x", swapped.iloc[0], names), [0, 1])


def test_labels_match_after_a_trip_through_text():
    assert_array_equal(
        aligned("x", frame(["2020", "2019"]), names_of(frame([2019.0, 2020]))), [[1, 0]]
    )
    with pytest.raises(ValueError, match="Rename"):
        aligned("x", frame([2020, 2021]), names_of(frame([2019, 2020])))


def test_default_labels_match_others_by_position():
    default = frame([0, 1])
    for other in frame(["east", "north"]), frame([5, 6]), frame([0, 1, 2]):
        assert aligned("x", other, names_of(default)) is other
        assert aligned("x", default, names_of(other)) is default
    with pytest.warns(UserWarning, match="by position"):
        assert aligned("x", default, names_of(frame([1, 2]))) is default
