"""Read a table from an .xlsx workbook."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import python_calamine as calamine

from jaxchol._cli import limits, messages
from jaxchol._cli.messages import first_few, quoted
from jaxchol._cli.tables import formulas, units
from jaxchol._cli.tables.table import Header, Table, count_found, folded, refuse_shape
from jaxchol._cli.tables.unpacking import Source


class _Sheet(NamedTuple):
    title: str
    below: Table  # the rows under the likeliest header
    merged_across: np.ndarray  # where a number reaches into a cell from its left


def read_workbook(
    source: Source, wanted: Sequence[str], title: str | None, codes: Sequence[str]
) -> Table:
    """The one sheet that has the wanted columns."""
    path = source.path
    try:
        book = calamine.CalamineWorkbook.from_filelike(formulas.marked(source.files))
        titles = [name for name in book.sheet_names if folded(name) == folded(title or name)]
        loaded = (book.get_sheet_by_name(name, load_merged_cells=True) for name in titles)
        sheets = [found for sheet in loaded if (found := _read(str(path), sheet, wanted))]
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is not a whole .xlsx workbook ({error}). Save it anew.") from None
    if not titles:
        listed = first_few(map(quoted, book.sheet_names), most=100)
        raise ValueError(f"{path} has no sheet {title!r}. Its sheets are {listed}.")
    if not sheets:
        raise ValueError(f"{path} is empty.")
    found = [count_found(wanted, sheet.below.header.names) for sheet in sheets]
    complete = [quoted(sheets[i].title) for i, count in enumerate(found) if count == len(wanted)]
    if len(complete) > 1:
        raise ValueError(
            f"{path} has these columns in the sheets {first_few(complete)}. Pick one with --sheet."
        )
    _, table, merged_across = sheets[np.argmax(found)]
    table.header.require(wanted, is_searched=True)
    for name in wanted:
        complaint = "is merged with the cell to its left, whose value may not be its own. Unmerge."
        table.flag(name, merged_across[:, table.header.position(name)], complaint)
    _report_formulas(table, wanted)
    rows = table.cells.to_numpy()
    return table.at(np.s_[units.first_data_row(rows, table.lines, table.header, wanted, codes) :])


def _read(path: str, sheet: calamine.CalamineSheet, wanted: Sequence[str]) -> _Sheet | None:
    """None if it is empty. A merged cell has its value in each of its rows."""
    source = f"{path}, sheet {sheet.name!r}"
    refuse_shape(source, sheet.height - limits.LINES_ABOVE_HEADER - 1, sheet.width)
    stored = enumerate(sheet.to_python(skip_empty_area=False, preserve_errors=True))
    rows = {i: list(map(_cell, row)) for i, row in stored if "".join(map(str, row)).strip()}
    if not rows:
        return None
    places, cells = np.array(list(rows)), np.array(list(rows.values()), dtype=object)
    down, across = np.zeros((2, *cells.shape), bool)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges:
        if top in rows and left < cells.shape[1] and (value := rows[top][left]) != "":
            span = slice(*places.searchsorted([top, bottom + 1]))
            down[span, left] = cells[span, left] == ""
            cells[span, left][down[span, left]] = value
            across[span, left + 1 : right + 1] = bool(units.DATUM.fullmatch(str(value)))
    # A heading or a remark across the table leaves its other columns empty.
    across &= (cells != "").sum(axis=1, keepdims=True) > 1

    def merit(row: int) -> tuple[int, int]:
        """The first row with every name wins; failing that, the most names and then words."""
        found = count_found(wanted, list(map(str, cells[row])))
        words = sum(isinstance(cell, str) and cell != "" for cell in cells[row])
        return found, words * (found < len(wanted))

    top = max(range(min(len(cells), limits.LINES_ABOVE_HEADER + 1)), key=merit)
    names = [str(cell).strip().removeprefix(formulas.UNCOMPUTED) for cell in cells[top]]
    table = Table(Header(source, names), pd.DataFrame(cells, dtype=object), places + 1)
    return _Sheet(
        sheet.name, replace(table, merged_down=down).at(np.s_[top + 1 :]), across[top + 1 :]
    )


def _cell(value: Any) -> str | float:
    """Numbers stay numbers, and dates become ISO text."""
    if type(value) in (int, float):
        return int(value) if value % 1 == 0 and abs(value) < 2**53 else value
    return value.value if isinstance(value, calamine.CellError) else str(value)


def _report_formulas(table: Table, wanted: Sequence[str]) -> None:
    """A formula without a result is a problem in a wanted column, and elsewhere stays as text."""
    used = {table.header.position(name): name for name in wanted}
    advice = "Open the workbook in a spreadsheet program, recalculate it and save it."
    for position, name in enumerate(table.header.names):
        rows = np.array(
            [str(c).startswith(formulas.UNCOMPUTED) for c in table.cells[position]], bool
        )
        table.cells.loc[rows, position] = [cell[1:] for cell in table.cells[position][rows]]
        if position in used:
            table.flag(used[position], rows, f"is a formula with no stored value. {advice}")
            table.cells.loc[rows, position] = ""
        elif rows.any():
            messages.warn(
                f"{table.header.source}, column {quoted(name or position + 1)} has formulas with "
                f"no stored value ({table.lines_of(rows)}), which were read as text. {advice}"
            )
