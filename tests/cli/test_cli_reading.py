"""How the command line reads tables, numbers and dates. No model is involved."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from dataclasses import replace
from datetime import date

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from jaxchol._cli import limits
from jaxchol._cli.tables import dates, reading, suspects
from jaxchol._cli.tables.numbers import read_numbers
from jaxchol._cli.tables.unpacking import unpacked

NAN = float("nan")


def read_table(path, wanted, **options):
    return reading.read_table(unpacked(path), wanted, **options)


@pytest.fixture
def table(tmp_path):
    def read(content, wanted=("x", "v"), **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_table(path, wanted, **options)
        found.stop_at_problems()
        return found

    return read


@pytest.fixture
def column(table):
    """A table of x = 0, 1, ... and the given cells as v."""

    def read(*cells, separator="\t"):
        rows = [("x", "v"), *enumerate(cells)]
        return table("".join(f"{x}{separator}{v}\n" for x, v in rows))

    return read


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def values(table, name="v", **options):
    table = replace(table, problems=[])
    found = read_numbers(table, ["x", name], **options)[name].values
    table.stop_at_problems()
    return found


def days(table, **options):
    table = replace(table, problems=[])
    found = dates.read_days(table, "v", **options)
    table.stop_at_problems()
    return found


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def edited(workbook, replacements):
    """A workbook's bytes, with its XML as another program would have written it."""
    with zipfile.ZipFile(workbook) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in replacements.items():
        assert any(re.search(old, part) for part in parts.values()), old
        parts = {name: re.sub(old, new, part) for name, part in parts.items()}
    return zipped(parts)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234", "+.5", "-2.", "1e-3"], [1.234, 0.5, -2, 0.001]),
        (["1,234", "0,123"], [1.234, 0.123]),
        (["1,234", "1,234.5", "-1,234,567"], [1234, 1234.5, -1234567]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1\u00a0234,5", "\u22128,6", "\uff11\uff12"], [1234.5, -8.6, 12]),
        (["", "NA", "nan", " N/A ", "#N/A", "3"], [NAN] * 5 + [3]),
    ],
)
def test_numbers_as_people_write_them(column, cells, expected):
    np.testing.assert_array_equal(values(column(*cells)), expected)


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from([".0f", ".2f", ".3f", ",.0f", ",.3f", ".3e"]),
    st.booleans(),
)
@example([1.0], ".3e", True)
def test_a_column_is_read_rightly_or_refused(tmp_path_factory, numbers, style, continental):
    cells = [format(number, style) for number in numbers]
    expected = [float(cell.replace(",", "")) for cell in cells]
    if continental:
        cells = [cell.translate(str.maketrans(".,", ",.")) for cell in cells]
    path = tmp_path_factory.mktemp("column") / "table"
    path.write_text("x;v\n" + "".join(f"1;{cell}\n" for cell in cells))
    table = read_table(path, ["x", "v"])
    assert values(table, decimal="comma" if continental else "point").tolist() == expected
    try:
        assert values(table).tolist() == expected
    except ValueError as error:
        assert "--decimal" in str(error)


@pytest.mark.parametrize(
    ("cells", "separator", "point", "comma"),
    [(["7", "1,234"], "\t", 1234, 1.234), (["7", "1.234"], ";", 1.234, 1234)],
)
def test_an_ambiguous_number_names_its_cell_and_the_option(column, cells, separator, point, comma):
    table = column(*cells, separator=separator)
    with pytest.raises(ValueError, match=rf"line 3, column 'v': '{cells[1]}'.*--decimal"):
        values(table)
    assert values(table, decimal="point")[1] == point
    assert values(table, decimal="comma")[1] == comma


def test_other_columns_show_the_decimal_mark_but_not_grouping(table):
    assert values(table("x;v\n0,5;1,234\n")) == [1.234]
    assert values(table("x;v\n0.5;1.234\n")) == [1.234]
    for text in ("x;v\n0.5;1,234\n", "x;v\n0,5;1.234\n", "x;v\n1;0.5\n2;1,234\n"):
        with pytest.raises(ValueError, match="--decimal"):
            values(table(text))


def test_contradictory_decimal_marks_are_refused(column):
    with pytest.raises(ValueError, match=r"line 3.*'2,5' has another decimal mark than '1.5'"):
        values(column("1.5", "2,5"))
    with pytest.raises(ValueError, match=r"'1\.5' does not agree with --decimal"):
        values(column("1.5"), decimal="comma")


@pytest.mark.parametrize(
    "cell",
    [
        "<",
        "<1-2",
        "1-2",
        "inf",
        "1e999",
        "1_000",
        "12 m",
        "10²",
        "1,23,4",
        "(8)",
        "1\x002",
        '"1\n2"',
    ],
)
def test_text_is_never_taken_for_a_number(column, cell):
    with pytest.raises(ValueError, match=r"line 3, column 'v': .* is not a number"):
        values(column("1", cell))


def test_declared_codes_match_by_value_or_by_text(column, capsys):
    found = values(column("-999,00", "n.d.", "2,5"), codes=["-999", "N.D."])
    np.testing.assert_array_equal(found, [NAN, NAN, 2.5])
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("cells", "advice"),
    [
        ([3, -999, 5000], "line 3, column 'v': '-999' looks like a code"),
        ([3, 9999, 5], "--missing 9999."),
        ([3, "-1e30", 5], "--missing -1e+30."),
        ([-2000, -999, -999, -999, -999, 5], "--missing -999."),
        ([3, float(np.float32(-99.9)), 5], "--missing -99.9."),
        ([-2000, -999, 5], None),
        ([0, 500, 998, 999], None),
    ],
)
def test_likely_codes_are_problems(column, cells, advice):
    table = column(*cells)
    suspects.flag_codes(table, "v", values(table))
    assert advice in table.problems[0] if advice else not table.problems


@pytest.mark.parametrize(
    "cells",
    [
        ("2020-03-04", "2020-03-25"),
        ("2020-03-04T00:00:00", "2020-03-25 00:00"),
        ("2020-03-04T02:00+02:00", "2020-03-25T00:00Z"),
        ("20200304", "20200325"),
        ("2020/03/04", "2020/3/25"),
        ("04/03/2020", "25/03/2020"),
        ("3/4/2020", "3/25/2020 00:00"),
        ("4.3.2020", "25.03.2020"),
        ("4 Mar 2020", "25-March-2020"),
    ],
)
def test_dates_become_days(column, cells):
    table = column(*cells, "NA")
    march_4 = np.datetime64("2020-03-04").astype(int)
    assert dates.holds_dates(table, "v")
    np.testing.assert_array_equal(days(table), [march_4, march_4 + 21, NAN])


def test_a_stray_first_cell_does_not_hide_dates(column):
    assert dates.holds_dates(column("unknown", "2020-03-04", "2020-03-05"), "v")


def test_numbers_are_not_dates(column):
    assert not dates.holds_dates(column("2020", "2020.5", "-3", "1e-3"), "v")


def test_an_ambiguous_date_names_its_cell_and_the_option(column):
    table = column("01/01/1970", "03/04/1970")
    with pytest.raises(ValueError, match=r"line 3, column 'v': '03/04/1970'.*--date-order"):
        days(table)
    assert days(table, order="dmy")[1] == 31 + 28 + 31 + 2
    assert days(table, order="mdy")[1] == 31 + 28 + 3


@pytest.mark.parametrize(
    ("first", "second"),
    [("2020-03-04", cell) for cell in ("2020-02-30", "now", "2021", "03/04/20", "43894")]
    + [("25/03/2020", "03/25/2020"), ("2020-03-04T10:00Z", "2020-03-04T11:00")],
)
def test_bad_dates_are_refused(column, first, second):
    with pytest.raises(ValueError, match=f"line 3, column 'v': '{second}'"):
        days(column(first, second))


def test_line_numbers_count_titles_blanks_comments_and_broken_cells(table, capsys):
    found = table('Title\n\nid,x,v\n"a\nb",1,2\n\n# checked\n,,\n#7,3,4\n')
    assert found.lines.tolist() == [4, 9]
    assert found.column("id").tolist() == ["a\nb", "#7"]
    assert "comments among the rows, at line 7" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "# x v\n1 2\n3 4\n",
        "Plot of x against v\nx,v\n1,2\n3,4\n",
        "# x, v\n# 2020\nx;v\n1;2\n3;4\n",
        "sep=;\nx;v\n1;2;\n3;4;\n",
        "x,v,\n1,2\n3,4\n",
        "x\tv\n1\t2\n 3   4 \n",
        "town      x  v\nDen Haag  1  2\nUrk       3  4\n",
        "x v\n2\nx in metres\nv, ppm\n1 2\n3\t4\n",
        "x,v\r\r\n1,2\r\r\n3,4\r\r\n\x1a",
        "x,V,v\n1,0,2\n3,0,4\n",
        "x, v\n1, 2,\n3, 4,\n",
        "x,v\n1,5 2,0\n3,5 4,0\n",
    ],
)
def test_awkward_layouts(table, text):
    assert values(table(text)).tolist() == [2, 4]


def test_one_column_of_decimal_commas(table):
    assert values(table("x\n1,5\n2,5\n", wanted=["x"]), "x").tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,v\n", "no rows"),
        ("Title\nx;depth;note\n1;2;a\n", "no column 'v'. Its columns are 'x', 'depth', 'note'"),
        ("Title, long\na b c\n1 2 3\n", "no column 'x' or 'v'. Its columns are 'a', 'b', 'c'"),
        ("x,v,v\n1,2,3\n", "could be column 2 or column 3"),
        ("x v w\n1 2 3\n4 6\n", "line 3 has 2 cells, but the header has 3"),
        ("x,v\n1,2,5\n3,4,5\n", "line 2 has 3 cells"),
        ("x,v,note\n1,2,a\n3,4,5,\n", "line 3 has 4 cells"),
        ('x,v,note\n1,2,"\n3,4,"\n', "line 2: a quote"),
        ('x,v,note\n1,2,a\n3,4,"b\n', "line 3: a quote"),
        ("id,x,v\na,1,2\nb,3,4\nTotal,4,6\n", "line 4 looks like a row of totals"),
        ("x,v,note\n1,2,äöü\n3,4,".encode() + b"\xe9\n", "line 3: byte 0xe9.*--encoding"),
        (gzip.compress(b"x,v\n1,2\n")[:-6], "damaged.*ends within"),
        (bz2.compress(b"x,v\n1,2\n")[:-6], "damaged.*ends within"),
        (lzma.compress(b"x,v\n1,2\n")[:-6], "damaged.*ends within"),
        (zipped({"a.csv": "x,v\n1,2\n", "b.csv": ""}), "zip of 2 files.*'a.csv', 'b.csv'"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (gzip.compress(tarfile.TarInfo("a.csv").tobuf()), "packed with tar"),
        ("# a, b, c\n1 2 3\n", "no column 'x' or 'v'. Its columns are 'a', 'b', 'c'"),
        (b"PK\x03\x04 cut short", "damaged"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": "<"}), "not a whole .xlsx"),
        (b"\xd0\xcf\x11\xe0", "old or locked workbook"),
        pytest.param("a note\n" * 1001 + "x,v\n1,2\n", "at most 1,000 lines above", id="deep"),
        (bytes(range(256)), "not a text table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_broken_tables_say_what_is_wrong(table, content, message):
    with pytest.raises(ValueError, match=message):
        table(content)


@pytest.mark.parametrize(
    ("encoding", "name", "text"),
    [
        ("cp1252", "Höhe", "Liège"),
        ("cp1252", "v", "Besançon"),
        ("cp1250", "głębokość", "Łódź"),
        ("cp1251", "v", "Скважина около реки"),
        ("cp932", "深さ", "東京の井戸"),
        ("utf-16-le", "v", "Łódź"),
        ("utf-16-be", "v", "Łódź"),
    ],
)
def test_encodings_without_a_mark(table, encoding, name, text):
    found = table(f"x,{name},note\n1,2,{text}\n".encode(encoding), wanted=["x", name])
    assert found.column("note").tolist() == [text]


def test_a_named_encoding_wins(table):
    assert table("x,v\n1,ł\n".encode("cp852"), encoding="cp852").column("v").tolist() == ["ł"]


def test_a_workbooks_own_numbers_ignore_the_decimal_mark(workbook):
    path = workbook(notes=[["about"]], data=[["Title"], [], ["X", "V"], [1, 1.234], [2, "2,5"]])
    found = read_table(path, ["x", "v"])
    assert found.lines.tolist() == [4, 5]
    assert values(found).tolist() == values(found, decimal="comma").tolist() == [1.234, 2.5]


def test_two_fitting_sheets_need_a_choice(workbook):
    path = workbook(May=[["x", "v"], [1, 5]], June=[["x", "v"], [1, 6]])
    with pytest.raises(ValueError, match=r"'May', 'June'.*--sheet"):
        read_table(path, ["x", "v"])
    assert values(read_table(path, ["x", "v"], sheet="june")) == [6]


def test_size_limits_apply_after_unpacking(table, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    text = b"x,v\n" + b"1,2\n" * 5_000
    book = zipped({"[Content_Types].xml": "", "xl/worksheets/sheet1.xml": text})
    packed = gzip.compress(text), bz2.compress(text), lzma.compress(text), zipped({"a": text})
    for content in (text, book, *packed):
        with pytest.raises(ValueError, match="limit of 10,000 bytes"):
            table(content)


def test_row_limit(table, workbook, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 3)
    assert len(table("x,v\n" + "1,2\n" * 3).cells) == 3
    with pytest.raises(ValueError, match="limit of 3 rows"):
        table("x,v\n" + "1,2\n" * 4)
    with pytest.raises(ValueError, match="limit of 3 rows"):
        read_table(workbook(data=[["x", "v"]] + [[1, 2]] * 4), ["x", "v"])


@pytest.mark.parametrize("header", ["x, y, v", "x,y,v", "x y v", "x;y;v", "x\ty\tv"])
@pytest.mark.parametrize("delimiter", [" ", ",", ", ", "\t", ";"])
def test_savetxt_with_any_header_and_delimiter(table, header, delimiter):
    numbers = np.array([[1.5, 2, np.nan], [-4, 5e-9, 6.25]])
    np.savetxt(file := io.BytesIO(), numbers, header=header, delimiter=delimiter)
    found = read_numbers(table(file.getvalue(), wanted=["x", "y", "v"]), ["x", "y", "v"])
    np.testing.assert_array_equal([found[name].values for name in "xyv"], numbers.T)


@pytest.mark.parametrize(
    "pack",
    [
        bz2.compress,
        lzma.compress,
        lambda data: zipped({"data/": "", "data/t": data, "__MACOSX/data/._t": "\0"}),
        lambda data: zipped({"t.gz": gzip.compress(data)}),
    ],
)
def test_packed_text_and_workbooks(table, workbook, pack):
    for content in b"x,v\n1,2\n", workbook(data=[["x", "v"], [1, 2]]).read_bytes():
        assert values(table(pack(content))).tolist() == [2]


@pytest.mark.parametrize(
    "units", ["m,mg/L,", "[m],[m3/s],-", ",1/s,", "degrees_east,°C,1e-3", "5s,14n,10s", "m,m"]
)
def test_a_row_of_units_is_skipped_with_a_note(table, workbook, capsys, units):
    book = workbook(data=[["x", "v", "w"], units.split(","), [1, 2, 3]]).read_bytes()
    for content in f"x,v,w\n{units}\n1,2,3\n", book:
        found = table(content)
        assert (values(found).tolist(), found.lines.tolist()) == ([2], [3])
        assert "skipped line 2, which looks like units" in capsys.readouterr().err


@pytest.mark.parametrize("row", ["1,abc,a", "?,?,17", "NA,NA,a", "n.d.,n.d.,a", "4 m,<5,a"])
def test_a_first_row_of_data_is_not_taken_for_units(table, row):
    assert table(f"x,v,w\n{row}\n1,2,3\n", codes=["n.d."]).lines.tolist() == [2, 3]


def test_cells_below_a_limit(column):
    table = column("< 6", "<0,5", "7,5", "\u22642", "<=1e-2", "<-3", "NA", "<99", "99")
    found = read_numbers(table, ["v"], codes=["99"])["v"]
    np.testing.assert_array_equal(found.values, [6, 0.5, 7.5, 2, 0.01, -3, NAN, 99, NAN])
    assert found.below.tolist() == [1, 1, 0, 1, 1, 1, 0, 1, 0] and not table.problems


@pytest.mark.parametrize(
    ("cell", "cause"),
    [(">200", "above a limit"), ("<LOD", "limit that it does not give"), ("ND", "not detected")],
)
def test_other_censored_cells_name_the_cause(column, cell, cause):
    with pytest.raises(ValueError, match=f"line 3, column 'v': '{cell}' .*{cause}.*censored"):
        values(column("1", cell))


NEAR_22 = np.random.default_rng(0).normal(22, 1, 100)


@pytest.mark.parametrize(
    ("usual", "wild"),
    [
        (NEAR_22, [88888]),
        (NEAR_22[:4], [88888]),
        (NEAR_22, [220, -7777, 0]),
        (NEAR_22, [88888] * 60),
        (NEAR_22, 40 * 2.0 ** np.arange(1, 12)),
        (NEAR_22 + 5_757_000, [0]),
        ([0, 1] * 20, [88888]),
        (NEAR_22, []),
        (np.exp(NEAR_22), []),
        ([0] * 90 + [0.1, 3, 4, 9, 20, 50, 60, 200], []),
        ([0] * 99 + [1], []),
        ([*NEAR_22, *NEAR_22[:60] + 500], []),
    ],
)
def test_wild_values_are_told_from_skewed_and_clustered_ones(usual, wild):
    numbers = np.array([NAN, *usual, *wild])
    np.testing.assert_array_equal(numbers[suspects.wild(numbers, most_share=0.5)], wild)


def test_far_values_are_wild_even_without_a_gap():
    numbers = np.array([*np.tile(NEAR_22, 10), *22 + 2.0 ** np.arange(2, 17)])
    assert suspects.wild(numbers, most_share=0.5)[-8:].all()


FORMULAS = [["x", "v", "w"], [1, "=A2*2", 0], [3, 4, "=A3&B3"]]
NO_VALUE = r"<v ?/>|<v></v>"


@pytest.mark.parametrize("stored", ["<v/>", "", "<v>0</v>"])  # the last is XlsxWriter's
def test_a_formula_without_a_value_is_never_empty_or_zero(table, workbook, stored):
    content = edited(workbook(data=FORMULAS), {NO_VALUE: stored})
    with pytest.raises(ValueError, match=r"line 2, column 'v': '=A2\*2' is a formula with no"):
        table(content)
    assert table(content, wanted=["x"]).column("w").tolist() == [0, "=A3&B3"]


@pytest.mark.parametrize("result", [0, 2])
def test_a_computed_formula_is_its_value(table, workbook, capsys, result):
    as_saved_by_excel = {
        ' fullCalcOnLoad="1"': "",
        rf"(?<=A2\*2</f>)({NO_VALUE})": f"<v>{result}</v>",
        '<c r="C3"': '<c r="C3" t="str"',
    }
    found = table(edited(workbook(data=FORMULAS), as_saved_by_excel))
    assert (values(found).tolist(), found.column("w").tolist()) == ([result, 4], [0, ""])
    assert capsys.readouterr().err == ""


def test_a_strict_workbook(table, workbook):
    strict = {
        r"schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/": (
            r"purl.oclc.org/ooxml/\1/"
        ),
        "<workbook ": '<workbook conformance="strict" ',
        r't="n"><v>43894</v>': 't="d"><v>2020-03-04</v>',
    }
    found = table(edited(workbook(data=[["x", "v", "day"], [1, 2.5, date(2020, 3, 4)]]), strict))
    assert found.cells.to_numpy().tolist() == [[1, 2.5, "2020-03-04"]]


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_every_stream_of_a_packed_file_is_read_or_refused(table, pack):
    numbers = np.random.default_rng(0).random(3000)  # enough to span several blocks
    rows = [f"1,{number}\n".encode() for number in numbers]
    first, last = pack(b"x,v\n" + b"".join(rows[:-1])), pack(rows[-1])
    for padding in b"", bytes(4), bytes(20_000) + pack(b""):
        assert values(table(first + padding + last + padding)).tolist() == numbers.tolist()
    flipped = [last[:i] + bytes([last[i] ^ 0x55]) + last[i + 1 :] for i in (0, 2, 14, -6)]
    for damaged in *flipped, last[:1], last[:-3], bytes(9) + last[9:], rows[-1]:
        with pytest.raises(ValueError, match="damaged"):
            table(first + damaged)


def test_joined_zip_files_do_not_lose_the_first(table):
    with pytest.raises(ValueError, match="several zip files joined"):
        table(zipped({"a.csv": "x,v\n1,2\n"}) + zipped({"b.csv": "x,v\n3,4\n"}))


def merged(path, *ranges):
    cells = "".join(f'<mergeCell ref="{reference}"/>' for reference in ranges)
    return edited(path, {"</sheetData>": f"</sheetData><mergeCells>{cells}</mergeCells>"})


def test_a_merged_cell_has_its_value_in_each_of_its_rows(table, workbook):
    rows = [["x", "Metals", None, "note"], [None, "v", "w"], [1, 2, 3, "a"], [None, 4], []]
    rows += [[None, 5], [None, 6], ["2020 campaign"], [7, "not sampled"]]
    ranges = "A1:A2", "B1:C1", "D1:D2", "A3:A6", "D3:D1048576", "B9:C9"
    sheet = table(merged(workbook(data=rows), *ranges), wanted=["x", "v", "w"])
    assert sheet.lines.tolist() == [3, 4, 6, 7, 8, 9]
    assert sheet.column("x").tolist() == [1, 1, 1, "", "2020 campaign", 7]
    assert sheet.merged("x").tolist() == [False, True, True, False, False, False]
    assert sheet.column("note").tolist() == ["a"] * 6


def test_a_merged_header_is_no_data(table, workbook):
    sheet = table(merged(workbook(data=[["x", "v"], [None, "mg/L"], [1, 2]]), "A1:A2"))
    assert sheet.cells.to_numpy().tolist() == [[1, 2]]


def test_a_number_merged_across_columns_is_ambiguous(table, workbook):
    path = workbook(data=[["id", "x", "v"], ["2020 campaign"], ["a", 1, 2], ["b", 3]])
    assert table(merged(path, "A2:C2")).column("v").tolist() == ["", 2, ""]
    with pytest.raises(ValueError, match="line 4, column 'v': '' is merged"):
        table(merged(path, "B4:C4"))


@pytest.mark.parametrize("number", [14, 27, 31, 36, 50, 58])
def test_dates_in_the_built_in_formats_of_any_language(table, workbook, number):
    path = workbook(data=[["x", "v"], [1, date(2020, 3, 4)]])
    built_in = {'<xf numFmtId="164"': f'<xf numFmtId="{number}"'}
    assert table(edited(path, built_in)).column("v").tolist() == ["2020-03-04"]
    redefined = {'numFmtId="164"': f'numFmtId="{number}"', "yyyy-mm-dd": "0.0"}
    assert table(edited(path, redefined)).column("v").tolist() == [43894]
