"""Turn columns of cells into numbers, with a decimal point or a decimal comma.

A column is searched as one string with a line a cell, which is many times faster than cell by cell.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxchol._cli.tables import missing
from jaxchol._cli.tables.table import Table, all_text, only

_MARKS = {"point": ".", "comma": ","}
_OTHER = {".": ",", ",": "."}
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_TYPOGRAPHY |= {0xFEE0 + ord(symbol): ord(symbol) for symbol in "0123456789+-.,"}  # full width
_TWO_WAYS = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def _grammar(mark: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]} ']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing
    plain: np.ndarray  # the same cells with a decimal point and no grouping
    mark: str = "."  # the decimal mark that they were read with


class _Column:
    def __init__(self, table: Table, name: str, codes: Sequence[str]) -> None:
        self.table, self.name = table, name
        cells = table.column(name)
        self.cells = missing.stripped(cells, codes)
        # A workbook's own numbers have no decimal mark to doubt.
        self.is_text = all_text(cells) or np.array([isinstance(cell, str) for cell in cells])
        texts = np.where(self.is_text, self.cells, "")
        self.text = "\n".join(texts)
        if self.text.count("\n") >= len(cells):
            raise self._not_a_number(next(i for i, text in enumerate(texts) if "\n" in text))
        if not self.text.isascii():
            self.text = self.text.translate(_TYPOGRAPHY)
        # For each decimal mark, the first row that can only be read with it.
        self.proofs = {mark: row for mark in ".," if (row := self._proof(mark)) is not None}

    def _first(self, pattern: str) -> int | None:
        match = re.search(f"^{pattern}$", self.text, re.MULTILINE)
        return None if match is None else self.text.count("\n", 0, match.start())

    def _proof(self, mark: str) -> int | None:
        other = _OTHER[mark]
        if mark not in self.text and other not in self.text:
            return None
        if mark not in self.text:  # only repeated grouping, as in 1,234,567, can tell
            return self._first(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}")
        return self._first(rf"(?=.*[.,])(?!{_TWO_WAYS}$){_grammar(mark)}")

    def _not_a_number(self, row: int) -> ValueError:
        return ValueError(
            f"{self.table.cell(self.name, row)} is not a number. Correct or delete it; "
            "if it marks a missing value, pass it to --missing."
        )

    def decimal_mark(self, marks_in_table: set[str]) -> str:
        """The mark that the column shows, or failing that the rest of the table."""
        if len(self.proofs) == 2:
            first, second = sorted(self.proofs.values())
            raise ValueError(
                f"{self.table.cell(self.name, second)} has another decimal mark than "
                f"{self.cells[first]!r} above it. Write the column one way."
            )
        if marks := set(self.proofs) or marks_in_table:
            mark = "," if marks == {","} else "."
            doubted = _OTHER[mark] if len(marks) == 1 else ".,"
        else:  # semicolons are the habit of countries where 1.234 is a thousand and more
            mark, doubted = ".", ".," if self.table.separator == ";" else ","
        if any(symbol in self.text for symbol in doubted):
            row = self._first(rf"(?=.*[{doubted}]){_TWO_WAYS}")
            groups = self.proofs and self._first(rf".*[{doubted}].*[.,].*") is not None
            if row is not None and not groups:
                raise ValueError(
                    f"{self.table.cell(self.name, row)} could be a decimal or have a thousands "
                    "separator. Name the decimal mark with --decimal point or --decimal comma."
                )
        return mark

    def _refuse_malformed(self, mark: str) -> None:
        row = self._first(rf"(?!{_grammar(mark)}$).+")
        if row is not None and row == self.proofs.get(_OTHER[mark]):
            raise ValueError(f"{self.table.cell(self.name, row)} does not agree with --decimal.")
        if row is not None:
            raise self._not_a_number(row)

    def numbers(self, mark: str, codes: Sequence[str]) -> Numbers:
        # On these symbols alone, float() is as strict as the grammar.
        if not only(self.text, f"0123456789+-eE\n{mark}"):
            self._refuse_malformed(mark)
        text = self.text.replace(_OTHER[mark], "").replace(" ", "").replace("'", "")
        texts = np.array(text.replace(",", ".").split("\n"), dtype=object)
        plain = np.where(self.is_text, texts, self.cells)
        absent = plain == ""
        try:
            values = missing.without_codes(np.where(absent, np.nan, plain).astype(float), codes)
        except ValueError:
            self._refuse_malformed(mark)
            raise
        if np.isinf(values).any():
            raise self._not_a_number(int(np.argmax(np.isinf(values))))
        missing.warn_of_codes(self.table, self.name, values)
        return Numbers(values, np.where(absent, self.table.column(self.name), plain), mark)


def read_numbers(
    table: Table, names: Sequence[str], codes: Sequence[str] = (), decimal: str | None = None
) -> dict[str, Numbers]:
    """The named columns. `decimal` is "point", "comma", or None to go by what the cells show."""
    columns = [_Column(table, name, codes) for name in dict.fromkeys(names)]
    marks = {mark for column in columns for mark in column.proofs}
    return {
        column.name: column.numbers(
            _MARKS[decimal] if decimal else column.decimal_mark(marks), codes
        )
        for column in columns
    }


def with_decimal_points(cells: np.ndarray, commas_are_decimal: bool) -> np.ndarray:
    """A column that is only copied, respelled if it is all numbers with a decimal comma."""
    if not all_text(cells) or "," not in "".join(cells):
        return cells
    texts = [text.translate(_TYPOGRAPHY) for text in missing.stripped(cells, ())]
    present = list(filter(None, texts))
    if not all(map(re.compile(_grammar(",")).fullmatch, present)):
        return cells
    shown = ("," in text and not re.fullmatch(_TWO_WAYS, text) for text in present)
    if not (commas_are_decimal or any(shown)):
        return cells
    respelling = str.maketrans(",", ".", ". '")
    pairs = zip(texts, cells, strict=True)
    return np.array([text.translate(respelling) or cell for text, cell in pairs], dtype=object)
