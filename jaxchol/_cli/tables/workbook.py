"""Read a table from an .xlsx workbook."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import range_boundaries
from openpyxl.worksheet.worksheet import Worksheet

from jaxchol._cli import limits, messages
from jaxchol._cli.messages import first_few, quoted
from jaxchol._cli.tables import ooxml, units
from jaxchol._cli.tables.table import Header, Table, count_found, folded, line_list, refuse_shape


class _Damaged(Exception):
    """The zip or XML reader failed. They raise a dozen kinds of error for a broken file."""


class _Row(NamedTuple):
    line: int
    cells: list[str | float]
    merged_down: list[int]  # the positions that repeat a merged cell from above
    merged_across: dict[
        int, str | float
    ]  # the value of a merged cell that reaches in from the left


class _Merge(NamedTuple):
    positions: range
    last_line: int


@contextlib.contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise _Damaged from error


def read_workbook(
    path: Path, data: bytes, wanted: Sequence[str], sheet_name: str | None, codes: Sequence[str]
) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            with _unpacking():
                book = openpyxl.load_workbook(ooxml.readable(data), read_only=True, data_only=True)
            table = _read_sheet(*_chosen(path, book.worksheets, wanted, sheet_name), wanted, codes)
    except _Damaged:
        raise ValueError(
            f"{path} is a zip file but not a whole .xlsx workbook. Save the table as .xlsx or CSV."
        ) from None
    _report_formulas(table, wanted)
    return table


def _chosen(
    path: Path, sheets: list[Worksheet], wanted: Sequence[str], name: str | None
) -> tuple[Worksheet, Header, int]:
    """The one sheet with the wanted columns, its header and the header's row number."""
    if name is not None:
        titles = first_few((quoted(sheet.title) for sheet in sheets), most=100)
        sheets = [sheet for sheet in sheets if folded(sheet.title) == folded(name)]
        if not sheets:
            raise ValueError(f"{path} has no sheet {name!r}. Its sheets are {titles}.")
    options = [option for sheet in sheets if (option := _with_header(path, sheet, wanted))]
    if not options:
        raise ValueError(f"{path} is empty.")
    found = [count_found(wanted, header.names) for _, header, _ in options]
    complete = [quoted(options[i][0].title) for i, n in enumerate(found) if n == len(wanted)]
    if len(complete) > 1:
        raise ValueError(
            f"{path} has these columns in the sheets {first_few(complete)}. Pick one with --sheet."
        )
    sheet, header, line = options[np.argmax(found)]
    header.require(wanted)
    return sheet, header, line


def _with_header(
    path: Path, sheet: Worksheet, wanted: Sequence[str]
) -> tuple[Worksheet, Header, int] | None:
    def merit(row: _Row) -> tuple[int, int]:
        words = sum(isinstance(cell, str) and cell != "" for cell in row.cells)
        return count_found(wanted, list(map(str, row.cells))), words

    start = list(islice(_rows(sheet), limits.LINES_ABOVE_HEADER + 1))
    if not start:
        return None
    complete = (row for row in start if merit(row)[0] == len(wanted))
    line, row, *_ = next(complete, None) or max(start, key=merit)
    names = [str(cell).strip().removeprefix(ooxml.UNCOMPUTED) for cell in row]
    return sheet, Header(f"{path}, sheet {sheet.title!r}", names), line


def _rows(sheet: Worksheet, after: int = 0) -> Iterator[_Row]:
    """The rows that hold something. Dates become ISO text, and a merged cell fills its rows."""
    merges = _merges(sheet)
    spanning: list[tuple[_Merge, str | float]] = []
    for line, stored in enumerate(_stored_rows(sheet), start=1):
        refuse_shape(f"sheet {sheet.title!r}", line - limits.LINES_ABOVE_HEADER - 1)
        cells = [_cell(value) for value in stored]
        while cells and not str(cells[-1]).strip():
            cells.pop()
        if not cells or line <= after:
            continue
        spanning = [(merge, value) for merge, value in spanning if line <= merge.last_line]
        for merge in merges.get(line, []):
            if merge.positions[0] < len(cells) and cells[merge.positions[0]] != "":
                spanning.append((merge, cells[merge.positions[0]]))
        row = _Row(line, cells, [], {})
        for merge, value in spanning:
            first, *others = merge.positions
            cells += [""] * (first + 1 - len(cells))
            if cells[first] == "":
                cells[first] = value
                row.merged_down.append(first)
            row.merged_across.update(dict.fromkeys(others, value))
        yield row


def _merges(sheet: Worksheet) -> dict[int, list[_Merge]]:
    """By their first line."""
    merges = defaultdict(list)
    with _unpacking(), sheet._get_source() as source:
        for reference in ooxml.merged_ranges(source.read()):
            left, top, right, bottom = range_boundaries(reference)
            if left and top:  # not a whole row or column
                merges[top].append(_Merge(range(left - 1, right), bottom))
    return merges


def _stored_rows(sheet: Worksheet) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    with _unpacking():
        yield from sheet.iter_rows(values_only=True)


def _cell(value: Any) -> str | float:
    if type(value) in (int, float):
        return value
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def _read_sheet(
    sheet: Worksheet, header: Header, header_line: int, wanted: Sequence[str], codes: Sequence[str]
) -> Table:
    lines: list[int] = []
    rows = []
    width = len(header.names)
    merged_lines, ambiguous_lines = defaultdict(list), defaultdict(list)
    for line, row, merged_down, merged_across in _rows(sheet, after=header_line):
        is_at_top = not lines and line <= header_line + units.MOST_ROWS
        if (
            is_at_top
            and not any(map(_is_uncomputed, row))
            and units.skips(row, line, header, wanted, codes)
        ):
            continue
        for position in merged_down:
            merged_lines[position].append(line)
        for position, value in merged_across.items():
            # A heading or a remark across the table leaves its other columns empty.
            if units.DATUM.fullmatch(str(value)) and sum(cell != "" for cell in row) > 1:
                ambiguous_lines[position].append(line)
        lines.append(line)
        rows.append(row)
        width = max(width, len(row))
        refuse_shape(header.source, len(rows), width)
    if not rows:
        raise ValueError(f"{header.source} has a header but no rows.")
    cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows], dtype=object)
    names = header.names + [""] * (width - len(header.names))
    problems = [
        f"{header.source}, {line_list(np.array(ambiguous))}, column {name!r}: the cell is merged "
        "with the one to its left, whose value may or may not be its own. Unmerge them."
        for name in wanted
        if (ambiguous := ambiguous_lines.get(header.position(name)))
    ]
    header = Header(header.source, names)
    return Table(header, cells, np.array(lines), problems=problems, merged_lines=merged_lines)


def _is_uncomputed(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith(ooxml.UNCOMPUTED)


def _report_formulas(table: Table, wanted: Sequence[str]) -> None:
    """A formula without a result is a problem in a wanted column, and elsewhere stays as text."""
    used = {table.header.position(name): name for name in wanted}
    for position, name in enumerate(table.header.names):
        rows = table.cells[position].map(_is_uncomputed).to_numpy(dtype=bool)
        if not rows.any():
            continue
        table.cells.loc[rows, position] = [cell[1:] for cell in table.cells[position][rows]]
        advice = "Open the workbook in a spreadsheet program, recalculate it and save it."
        if position in used:
            table.flag(used[position], rows, f"is a formula with no stored value. {advice}")
            table.cells.loc[rows, position] = ""
        else:
            messages.warn(
                f"{table.header.source}, column {quoted(name or position + 1)} has formulas with "
                f"no stored value ({table.lines_of(rows)}), which were read as text. {advice}"
            )
