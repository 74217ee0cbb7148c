"""Turn columns of cells into numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxchol._cli.tables import missing
from jaxchol._cli.tables.table import Table

_MARKS = {"point": ".", "comma": ","}
_OTHER = {"point": "comma", "comma": "point"}
_TO_PLAIN = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019\n", "-   '\ufffd")
_TYPOGRAPHY |= {0xFEE0 + ord(symbol): ord(symbol) for symbol in "0123456789+-.,"}  # full width
_BELOW = re.compile(r"(?:<=?|[\u2264\u2266\uff1c]) *(?=[-+]?[.,]?\d)")
_BIAS = "Leaving such rows out would bias the fit."
_COMPLAINTS = {
    "above": "is above a limit, and only values below one can be fitted as censored. Write your "
    f"best estimate. {_BIAS}",
    "unlimited": "is below a detection limit that it does not give. Write it like <0.5, and it is "
    f"fitted as censored. {_BIAS}",
    "nd": "is not a number. If it means not detected, write the limit, like <0.5, and it is "
    "fitted as censored; if it means no data, pass it to --missing.",
    "date": "is not a number, but a date. Only --time takes dates, unless the model was fitted to "
    "times given as numbers, whose unit and origin it does not know.",
    "text": "is not a number. Correct or delete it; if it marks a missing value, pass it to "
    "--missing.",
}


def _grammar(mark: str, grouping: str) -> str:
    """Thousands are never grouped before an exponent, so 1,000e+00 has a decimal comma."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+(?:[{mark}]\d*)?"
    return rf"[-+]?(?:{grouped}|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?)"


# The first pattern that matches a cell gives its kind.
_KINDS = {
    "markless": rf"(?![^.,]*[.,])(?:{_grammar('.', '')})?",
    "point_or_thousands": r"[-+]?[1-9]\d{0,2}\.\d{3}",
    "comma_or_thousands": r"[-+]?[1-9]\d{0,2},\d{3}",
    "point": _grammar(".", ","),
    "comma": _grammar(",", "."),
    "above": r"[>\u2265\u2267\uff1e].+",
    "unlimited": r"(?i:< *[a-z].*|b\.?d\.?l\.?|lo[dq]|not detected|non-?detect)",
    "date": r"\d+[-/.]\w+[-/.]\d.*|\d+ [A-Za-z]{3,} \d.*|\d{8}T.*",
    "nd": r"(?i:n\.?d\.?)",
    "text": ".+",
}
_KIND = re.compile("|".join(f"(?P<{kind}>{pattern})" for kind, pattern in _KINDS.items()))


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing or flagged
    plain: np.ndarray  # the same cells with a decimal point and no grouping
    mark: str = "point"  # the decimal mark that they were read with
    below: np.ndarray = np.zeros((), bool)  # where a cell such as <0.5 gives only a limit


class _Column:
    def __init__(self, cells: np.ndarray, codes: Sequence[str]) -> None:
        self.texts = missing.stripped(cells, codes)
        self.below = np.zeros(len(cells), bool)
        for row, text in enumerate(self.texts):
            if not text.isascii() or "<" in text or "\n" in text:
                text = text.translate(_TYPOGRAPHY)
                if limit := _BELOW.match(text):
                    text, self.below[row] = text[limit.end() :], True
                self.texts[row] = text
        # The numbers of a workbook or a GIS file have no decimal mark to doubt.
        self.is_text = np.array([isinstance(cell, str) for cell in cells], bool)
        # Cells that differ only in their nonzero digits are of one kind, which saves most matching.
        which, shapes = pd.factorize(self._translated(str.maketrans("23456789", "1" * 8)))
        kinds = np.array([m and m.lastgroup for m in map(_KIND.fullmatch, shapes)], object)
        self.kinds = pd.Categorical(np.where(self.is_text, kinds[which], "markless"), list(_KINDS))
        # The marks that some cell must have.
        self.marks = {mark for mark in _MARKS if (self.kinds == mark).any()}

    def decimal_mark(self, table: Table, name: str, marks_in_table: set[str]) -> str:
        """The mark that the column shows, or failing that the rest of the table."""
        if len(self.marks) == 2:
            shown = {mark: self.kinds == mark for mark in _MARKS}
            mark = max(shown, key=lambda mark: (shown[mark].sum(), -shown[mark].argmax()))
            complaint = (
                f"has another decimal mark than {self.texts[shown[mark].argmax()]!r}. "
                "Use one decimal mark throughout the column."
            )
            self.refuse(table, name, shown[_OTHER[mark]], complaint)
            return mark
        marks = self.marks or marks_in_table
        mark = "comma" if marks == {"comma"} else "point"
        doubted = self.kinds == f"{_OTHER[mark]}_or_thousands"
        # Semicolons are the habit of countries where 1.234 is a thousand and more.
        if len(marks) == 2 or (not marks and table.separator == ";"):
            doubted |= self.kinds == f"{mark}_or_thousands"
        # A cell such as 1,234.5 shows that the column groups its thousands.
        if doubted.any() and _MARKS[_OTHER[mark]] not in "".join(self.texts[self.kinds == mark]):
            complaint = (
                "could be a decimal or have a thousands separator. "
                "Name the decimal mark with --decimal point or --decimal comma."
            )
            table.flag(name, doubted & (doubted.cumsum() == 1), complaint)  # one option settles all
            self.texts[doubted] = ""
        return mark

    def refuse(self, table: Table, name: str, rows: np.ndarray, complaint: str) -> None:
        """Flag these cells, and go on without them."""
        table.flag(name, rows, complaint)
        self.texts[rows], self.kinds[rows] = "", "markless"

    def plain(self, mark: str) -> np.ndarray:
        return np.where(self.is_text, self._translated(_TO_PLAIN[mark]), self.texts)

    def _translated(self, table: dict) -> np.ndarray:
        """As one string, which is many times faster than cell by cell."""
        return np.array("\n".join(self.texts).translate(table).split("\n"), object)


def read_numbers(
    table: Table, names: Sequence[str], codes: Sequence[str] = (), decimal: str | None = None
) -> dict[str, Numbers]:
    """The named columns. `decimal` is "point", "comma", or None to go by what the cells show."""
    columns = {name: _Column(table.column(name), codes) for name in names}
    marks = {mark for column in columns.values() for mark in column.marks}
    found = {}
    for name, column in columns.items():
        mark = decimal or column.decimal_mark(table, name, marks)
        for kind, complaint in (
            {_OTHER[mark]: "does not agree with --decimal."} | _COMPLAINTS
        ).items():
            column.refuse(table, name, column.kinds == kind, complaint)
        plain = column.plain(mark)
        values = np.where(plain == "", np.nan, plain).astype(float)
        values = np.where(column.below, values, missing.without_codes(values, codes))
        table.flag(name, np.isinf(values), _COMPLAINTS["text"])
        values[np.isinf(values)] = np.nan
        plain = np.where(plain == "", table.column(name), plain)
        found[name] = Numbers(values, plain, mark, column.below & ~np.isnan(values))
    return found


def with_decimal_points(cells: np.ndarray, commas_are_decimal: bool) -> np.ndarray:
    """A column that is only copied, respelled if it is all numbers with a decimal comma."""
    column = _Column(cells, ())
    is_numeric = not (column.below | column.kinds.isin(["point", *_COMPLAINTS])).any()
    if is_numeric and "," in "".join(column.texts) and (commas_are_decimal or column.marks):
        return np.where(column.texts == "", cells, column.plain("comma"))
    return cells
