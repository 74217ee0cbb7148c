"""Categorical and text covariates as columns of a design."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.covariates import Coding

pytestmark = pytest.mark.filterwarnings("error")

SOIL = ["sand", "clay", "peat", "clay"]
TABLE = pd.DataFrame({"depth": [1.5, 2, 3, 4], "soil": SOIL, "wet": [True, False, True, True]})
CODING = Coding.of(TABLE)
DESIGN = np.array([[1.5, 0, 1, 1], [2, 0, 0, 0], [3, 1, 0, 1], [4, 0, 0, 1]])


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.convert_dtypes(),
        TABLE.astype({"soil": "category"}),
        TABLE.astype(object),
        TABLE.to_numpy(),
        TABLE.to_numpy().tolist(),
        pd.DataFrame(TABLE.to_numpy()),
    ],
)
def test_mixed_columns_in_any_form(table):
    assert Coding.of(table).levels == (None, ("clay", "peat", "sand"), None)
    assert_array_equal(Coding.of(table).encode(table, 4), DESIGN, strict=True)
    assert_array_equal(CODING.encode(table, 4), DESIGN)


@pytest.mark.parametrize(
    "form", [list, np.array, np.bytes_, pd.Series, pd.Categorical, pd.Index, np.vstack]
)
def test_one_column_in_any_form(form):
    column = np.array(SOIL, "S") if form is np.bytes_ else form(SOIL)
    coding = Coding.of(column)
    assert_array_equal(coding.encode(column, 4), DESIGN[:, 1:3])
    assert coding.labels == ("covariate 0[peat]", "covariate 0[sand]")


def test_new_rows_match_by_name_and_by_label():
    assert CODING.labels == ("depth", "soil[peat]", "soil[sand]", "wet")
    rows = TABLE.iloc[[2], ::-1].astype({"soil": "category"}).assign(note="unused")
    assert_array_equal(CODING.encode(rows, 1), DESIGN[[2]])


@pytest.mark.parametrize(
    "categories",
    [
        [30, 10, 20],
        [2**60 + 1, 2**60, 0],
        [0.5, 0.1, 1.0],
        ["10", "2", "010"],
        [True, False, "unknown"],
        pd.interval_range(0, 3),
        pd.date_range("2020", periods=3),
    ],
    ids=str,
)
def test_categories_keep_their_order_and_type_in_a_file(categories):
    column = pd.Series(pd.Categorical.from_codes([2, 0, 1, 0], categories), name="class")
    coding = Coding.of(column)
    loaded = Coding(
        coding.names, (tuple(json.loads(json.dumps(coding.levels, allow_nan=False))[0]),)
    )
    assert repr(loaded) == repr(coding) and hash(loaded) == hash(coding)
    if isinstance(categories, list):
        assert repr(loaded.levels) == repr((tuple(categories),))
    for form in column, column.to_numpy():
        assert_array_equal(loaded.encode(form, 4), [[0, 1], [0, 0], [1, 0], [0, 0]])


def test_only_levels_that_occur_count():
    column = pd.Categorical(["c", "b"], ["a", "b", "c"])
    assert_array_equal(Coding.of(column).encode(column, 2), [[1], [0]])
    assert Coding.of(["a", "a"]).encode(["a"], 1).shape == (1, 0)


def test_numbers_and_none():
    assert Coding.of(None) == Coding() and Coding().encode(None, 3).shape == (3, 0)
    assert Coding.of(TABLE[["depth", "wet"]]) == Coding(("depth", "wet"), (None, None))
    assert_array_equal(Coding((), (None,)).encode(pd.Categorical([10, 20]), 2), [[10], [20]])


@pytest.mark.parametrize("form", [pd.Series, np.array, list])
def test_numerals_stay_numbers_with_a_warning(form):
    with pytest.warns(UserWarning, match="numbers written as text.*Categorical"):
        coding = Coding.of(form(["10", "2.5"]))
    assert_array_equal(coding.encode(form(["3", "10"]), 2), [[3], [10]])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.5", "2.5", "n.d."], "both numbers and text, such as 'n.d.'"),
        ([1.5, "<1", "<2"], "both numbers and text"),
        ([f"well {i}" for i in range(200)], "200 levels in the 200 rows"),
        (pd.Categorical(np.arange(30_000) % 1000), "1,000 levels .* pass it as groups"),
        (["a", np.nan, "b"], "missing label in column 0: row 1"),
        (np.array(["a", np.nan]), "missing label"),
        (np.ma.masked_equal(["a", "?"], "?"), "missing label"),
        (pd.Categorical([1, None]), "missing label"),
        (pd.array(["a", None], "string"), "missing label"),
        ([[1, 2], [3]], "rectangular"),
        (3.0, "must have shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unclear_columns_are_refused(column, message):
    with pytest.raises(ValueError, match=message):
        Coding.of(column)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (None, "covariates are missing: the model was fitted with 3"),
        (TABLE[["depth", "soil"]], "has 2 columns, but the model was fitted with 3"),
        (TABLE[:3], r"must have shape \(4,\) or \(4, r\)"),
        (TABLE.replace("peat", "loam"), "'loam' in column 'soil', row 2.*'clay', 'peat', 'sand'"),
        (TABLE.replace("peat", " "), "missing label in column 'soil': row 2"),
        (TABLE.replace(3, np.nan), "must be finite, but row 2 .* column 'depth'"),
        (TABLE.assign(depth=SOIL), "real numbers.* column 'depth'"),
        (TABLE.assign(depth=pd.Timestamp("2020")), "real numbers.* column 'depth'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_new_rows_name_the_cause(table, message):
    with pytest.raises(ValueError, match=message):
        CODING.encode(table, 4)


def test_traced_covariates():
    coding = Coding.of(pd.DataFrame({"depth": [1.0, 2, 3], "zone": pd.Categorical([10, 20, 30])}))
    rows = np.array([[0.5, 30], [1.5, 10], [2.5, 25]])
    expected = [[0.5, 0, 1], [1.5, 0, 0], [2.5, np.nan, np.nan]]
    assert_array_equal(jax.jit(coding.encode, static_argnums=1)(rows, 3), expected)
    assert_array_equal(jax.vmap(lambda row: coding.encode(row[None], 1)[0])(rows), expected)
    assert_array_equal(jax.jit(lambda v: Coding((), (None,)).encode(v, 3))(rows[:, 0]), rows[:, :1])
    slopes = jax.jacfwd(lambda depth: CODING.encode([[depth, "peat", True]], 1))(2.0)
    assert_array_equal(slopes, [[1, 0, 0, 0]])
    with pytest.raises(ValueError, match="traced, but the levels of column 'soil' are text"):
        jax.jit(lambda table: CODING.encode(table, 1))(np.ones((1, 3)))


def test_new_levels_extend_a_coding():
    more = TABLE.assign(soil=["loam", "Clay", "bog", "sand"])
    coding, places = CODING.extended(more)
    assert coding.levels == (None, ("clay", "peat", "sand", "bog", "loam"), None)
    assert_array_equal(np.insert(DESIGN, places, 0, axis=1), coding.encode(TABLE, 4))
    assert coding.encode(more, 4)[:, 1:5].tolist() == np.eye(5)[[4, 0, 3, 2], 1:].tolist()
    for same, table in (CODING, TABLE), (Coding(), None):
        assert same.extended(table)[0] == same and not same.extended(table)[1].size


def check_as_a_fit_does(columns):
    columns = np.asarray(columns, float)
    design = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    checks.independent_columns("covariates", design, True)


def test_powers_of_grid_metres_are_refused_once_their_digits_are_lost():
    def powers(x, degree):
        pairs = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)][1:]
        return np.column_stack([x[:, 0] ** i * x[:, 1] ** j for i, j in pairs])

    local, origin = 3000 * np.random.default_rng(0).random((300, 2)), [612_000, 5_757_000]
    check_as_a_fit_does(powers(local + origin, 2))
    check_as_a_fit_does(powers(local, 5))
    check_as_a_fit_does(np.vander(np.arange(1990.0, 2021), 4)[:, :3])
    with pytest.raises(ValueError, match="centre its factors"):
        check_as_a_fit_does(powers(local + origin, 3))


@pytest.mark.parametrize("weights", [[2, 2, 2], [30, 30, 0.1], [1] * 9])
@pytest.mark.parametrize("whole", [1, 100])
def test_shares_that_sum_to_a_whole_in_float32_are_collinear(weights, whole):
    shares = np.float32(whole * np.random.default_rng(0).dirichlet(weights, 300))
    check_as_a_fit_does(shares[:, 1:])
    with pytest.raises(ValueError, match=f"collinear: column {len(weights) - 1} "):
        check_as_a_fit_does(shares)
