"""One comparison of labels, and one reading of names, for groups and covariates in any table."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.covariates import Coding
from jaxchol._src.inputs.groups import Grouping
from jaxchol._src.inputs.names import aligned, names_of

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.date_range("2021-05-01", periods=3)
ZONED, SPANS = DAYS.tz_localize("Europe/Oslo"), DAYS - DAYS[0]
SPELLINGS = {
    "days": [
        *(DAYS.to_numpy().astype(f"M8[{unit}]") for unit in ("D", "s", "ns")),
        list(DAYS),
        list(DAYS.date),
        list(DAYS.strftime("%Y-%m-%d")),
        list(map(str, DAYS)),  # as earlier releases saved them
        pl.Series(list(DAYS.date)),
    ],
    "moments": [ZONED, list(ZONED.tz_convert("UTC").to_pydatetime())],
    "durations": [SPANS, list(SPANS), [datetime.timedelta(days) for days in range(3)]],
    "codes": [["001", "002", "010"], [1, 2, 10], np.array([1.0, 2, 10])],
    "text": [["Delta", "North Lab", "sal\xe9"], [" DELTA", "north\xa0 lab", "sale\u0301 "]],
}


def places(fitted, new):
    return Grouping.of(fitted).encode(new, len(new))[:, 0].tolist()


@pytest.mark.parametrize("forms", SPELLINGS.values(), ids=SPELLINGS)
def test_any_spelling_finds_its_level(forms):
    for fitted in forms:
        classes = Coding.of(pd.Categorical(list(fitted)))
        for new in forms:
            assert places(fitted, new) == [0, 1, 2]
            assert Grouping.of(fitted).extended(new).sizes == [3]
            assert_array_equal(classes.encode(new, 3), np.eye(3)[:, 1:])


@pytest.mark.parametrize("form", [list, pd.Categorical, pl.Series])
def test_spellings_within_a_fit_are_one_level(form):
    labs = form(["North Lab", "South Lab", "NORTH\xa0LAB", "south lab "])
    assert Grouping.of(labs).levels == Coding.of(labs).levels == (("North Lab", "South Lab"),)
    assert places(labs, labs) == [0, 1, 0, 1]
    assert places(labs, ["East", "new", "EAST"]) == [-1, -2, -1]


@pytest.mark.parametrize("pair", [["Aa", "aa"], ["AaBb", "aabb"], ["1.1", "1.10"], ["01", "1"]])
def test_codes_that_may_differ_must_be_declared(pair):
    with pytest.raises(ValueError, match=r"spell them alike.*Categorical"):
        Grouping.of(pair)
    assert places(pd.Categorical(pair), pair) == [0, 1]
    with pytest.raises(ValueError, match="may or may not be among the levels"):
        places(pair[:1], pair[1:])


def test_labels_that_cannot_be_matched_are_refused():
    with pytest.raises(ValueError, match="may or may not be among"):
        places(pd.Categorical(["01", "1"]), [1])
    for other in ZONED, [20210501], ["01/05/2021"]:
        for pair in (DAYS, other), (other, DAYS):
            with pytest.raises(ValueError, match="Pass dates for dates"):
                places(*pair)
    assert places(DAYS, ["a new day"]) == places(DAYS, DAYS[:1] - SPANS[1]) == [-1]


@pytest.fixture(params=["pandas", "polars", "pyarrow"])
def table_of(request):
    library = pytest.importorskip(request.param)
    return library.table if request.param == "pyarrow" else library.DataFrame


def test_names_in_any_table(table_of):
    columns = {"east": [1.0, 2], "north": [3, 4], "soil": ["sand", "clay"]}
    table, swapped = table_of(columns), table_of(dict(reversed(columns.items())))
    assert names_of(table) == ("east", "north", "soil")
    assert checks.points("x", aligned("x", swapped, ("east", "north"))).tolist() == [[1, 3], [2, 4]]
    assert Coding.of(table).labels == ("east", "north", "soil[sand]")
    assert Coding.of(table).encode(swapped, 2).tolist() == [[1, 3, 1], [2, 4, 0]]
    assert Grouping.of(table).encode(swapped, 2).tolist() == [[0, 2, 5], [1, 3, 4]]


def test_categories_of_polars_and_arrow():
    assert Coding.of(pl.Series(["7", "3"], dtype=pl.Categorical)).levels == (("3", "7"),)
    years = pytest.importorskip("pyarrow").array([2022, 2021]).dictionary_encode()
    assert Coding.of(years).levels == ((2021, 2022),)
