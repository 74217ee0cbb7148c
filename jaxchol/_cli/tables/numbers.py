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
_BELOW = r"(?:<=?|[\u2264\u2266\uff1c]) *(?=[-+]?[.,]?\d)"
_BIAS = "Leaving such rows out would bias the fit."
# Text that is not a number, by its cause. The first pattern that matches a cell decides.
_CAUSES = {
    r"[>\u2265\u2267\uff1e].+": "is above a limit, and only values below one can be fitted as "
    f"censored. Write your best estimate. {_BIAS}",
    r"(?i:< *[a-z].*|b\.?d\.?l\.?|lo[dq]|not detected|non-?detect)": "is below a detection limit "
    f"that it does not give. Write it like <0.5, and it is fitted as censored. {_BIAS}",
    r"(?i:n\.?d\.?)": "is not a number. If it means not detected, write the limit, like <0.5, and "
    "it is fitted as censored; if it means no data, pass it to --missing.",
}
_NOT_A_NUMBER = (
    "is not a number. Correct or delete it; if it marks a missing value, pass it to --missing."
)


def _grammar(mark: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]} ']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"


class Numbers(NamedTuple):
    values: np.ndarray  # NaN where missing or flagged
    plain: np.ndarray  # the same cells with a decimal point and no grouping
    mark: str = "."  # the decimal mark that they were read with
    below: np.ndarray = np.zeros((), bool)  # where a cell such as <0.5 gives only a limit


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
            self.text = "\n".join(text.replace("\n", "\ufffd") for text in texts)
        if not self.text.isascii():
            self.text = self.text.translate(_TYPOGRAPHY)
        self.below = np.zeros(len(cells), bool)
        if "<" in self.text or not self.text.isascii():
            self.below = self._rows(_BELOW + ".*")
            self.text = re.sub(f"^{_BELOW}", "", self.text, flags=re.MULTILINE)
        # For each decimal mark that some cell can only be read with, the pattern of such cells.
        self.proofs = {mark: proof for mark in ".," if (proof := self._proof(mark))}

    def _has(self, pattern: str) -> bool:
        return re.search(f"^(?:{pattern})$", self.text, re.MULTILINE) is not None

    def _rows(self, pattern: str) -> np.ndarray:
        if not self._has(pattern):
            return np.zeros(len(self.cells), bool)
        return np.array(list(map(re.compile(pattern).fullmatch, self.text.split("\n")))).astype(
            bool
        )

    def _empty(self, rows: np.ndarray) -> None:
        if rows.any():
            self.text = "\n".join(np.where(rows, "", np.array(self.text.split("\n"), dtype=object)))

    def _refuse(self, pattern: str, complaint: str) -> None:
        """Flag the cells that match, and go on without them."""
        rows = self._rows(pattern)
        self.table.flag(self.name, rows, complaint)
        self._empty(rows)

    def _proof(self, mark: str) -> str | None:
        other = _OTHER[mark]
        if mark in self.text:
            pattern = rf"(?=.*[.,])(?!{_TWO_WAYS}$){_grammar(mark)}"
        elif other in self.text:  # only repeated grouping, as in 1,234,567, can tell
            pattern = rf"[-+]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}"
        else:
            return None
        return pattern if self._has(pattern) else None

    def decimal_mark(self, marks_in_table: set[str]) -> str:
        """The mark that the column shows, or failing that the rest of the table."""
        if len(self.proofs) == 2:
            shown = {mark: self._rows(proof) for mark, proof in self.proofs.items()}
            mark = max(shown, key=lambda mark: (shown[mark].sum(), -shown[mark].argmax()))
            self._refuse(
                self.proofs[_OTHER[mark]],
                f"has another decimal mark than {self.cells[shown[mark].argmax()]!r}. "
                "Use one decimal mark throughout the column.",
            )
            return mark
        if marks := set(self.proofs) or marks_in_table:
            mark = "," if marks == {","} else "."
            doubted = _OTHER[mark] if len(marks) == 1 else ".,"
        else:  # semicolons are the habit of countries where 1.234 is a thousand and more
            mark, doubted = ".", ".," if self.table.separator == ";" else ","
        if any(symbol in self.text for symbol in doubted):
            rows = self._rows(rf"(?=.*[{doubted}]){_TWO_WAYS}")
            if not (self.proofs and self._has(rf".*[{doubted}].*[.,].*")):
                self.table.flag(
                    self.name,
                    rows & (rows.cumsum() == 1),  # one option settles them all
                    "could be a decimal or have a thousands separator. "
                    "Name the decimal mark with --decimal point or --decimal comma.",
                )
                self._empty(rows)
        return mark

    def _refuse_malformed(self, mark: str) -> None:
        malformed = rf"(?!{_grammar(mark)}$)"
        if not self._has(malformed + ".+"):
            return
        if _OTHER[mark] in self.proofs:
            self._refuse(malformed + self.proofs[_OTHER[mark]], "does not agree with --decimal.")
        for pattern, complaint in _CAUSES.items():
            self._refuse(pattern, complaint)
        self._refuse(malformed + ".+", _NOT_A_NUMBER)

    def _converted(self, mark: str) -> tuple[np.ndarray, np.ndarray]:
        text = self.text.replace(_OTHER[mark], "").replace(" ", "").replace("'", "")
        texts = np.array(text.replace(",", ".").split("\n"), dtype=object)
        plain = np.where(self.is_text, texts, self.cells)
        return np.where(plain == "", np.nan, plain).astype(float), plain

    def numbers(self, mark: str, codes: Sequence[str]) -> Numbers:
        # On these symbols alone, float() is as strict as the grammar.
        if not only(self.text, f"0123456789+-eE\n{mark}"):
            self._refuse_malformed(mark)
        try:
            values, plain = self._converted(mark)
        except ValueError:
            self._refuse_malformed(mark)
            values, plain = self._converted(mark)
        values = np.where(self.below, values, missing.without_codes(values, codes))
        self.table.flag(self.name, np.isinf(values), _NOT_A_NUMBER)
        values[np.isinf(values)] = np.nan
        plain = np.where(plain == "", self.table.column(self.name), plain)
        return Numbers(values, plain, mark, self.below & ~np.isnan(values))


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
