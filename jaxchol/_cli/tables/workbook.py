"""Read a table from an .xlsx workbook."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import python_calamine as calamine

from jaxchol._cli import limits
from jaxchol._cli.messages import first_few, quoted
from jaxchol._cli.tables import formulas, units
from jaxchol._cli.tables.table import Header, Table, count_found, folded, refuse_shape
from jaxchol._cli.tables.unpacking import Source

_MERGED = "is merged with the cell to its left, whose value may not be its own. Unmerge them."
_UNCOMPUTED = (
    "is a formula with no stored value. Open the workbook in a spreadsheet program, recalculate it "
    "and save it."
)


def read_workbook(
    source: Source, wanted: Sequence[str], title: str | None, codes: Sequence[str]
) -> Table:
    """The one sheet that has the wanted columns."""
    path = source.path
    try:
        book = calamine.CalamineWorkbook.from_filelike(formulas.marked(source.files))
        titles = [name for name in book.sheet_names if folded(name) == folded(title or name)]
        loaded = (book.get_sheet_by_name(name, load_merged_cells=True) for name in titles)
        tables = {s.name: table for s in loaded if (table := _read(str(path), s, wanted))}
    except calamine.CalamineError as error:
        raise ValueError(f"{path} is not a whole .xlsx workbook ({error}). Save it anew.") from None
    if not titles:
        listed = first_few(map(quoted, book.sheet_names), most=100)
        raise ValueError(f"{path} has no sheet {title!r}. Its sheets are {listed}.")
    if not tables:
        raise ValueError(f"{path} is empty.")
    found = {name: count_found(wanted, table.header.names) for name, table in tables.items()}
    complete = [quoted(name) for name, count in found.items() if count == len(wanted)]
    if len(complete) > 1:
        raise ValueError(
            f"{path} has these columns in the sheets {first_few(complete)}. Pick one with --sheet."
        )
    table = tables[max(found, key=found.__getitem__)]
    table.header.require(wanted, is_searched=True)
    for name in wanted:
        is_formula = np.array([str(cell).startswith("=") for cell in table.column(name)], bool)
        table.flag(name, is_formula, _UNCOMPUTED)
        table.cells.loc[is_formula, table.header.position(name)] = ""
    rows = table.cells.to_numpy()
    return table.at(np.s_[units.first_data_row(rows, table.lines, table.header, wanted, codes) :])


def _read(path: str, sheet: Any, wanted: Sequence[str]) -> Table | None:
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
    header = Header(source, [str(cell).strip() for cell in cells[top]])
    table = Table(header, pd.DataFrame(cells, dtype=object), places + 1, merged_down=down)
    across[: top + 1] = False
    for name in filter(header.matches, wanted):
        table.flag(name, across[:, header.position(name)], _MERGED)
    return table.at(np.s_[top + 1 :])


def _cell(value: Any) -> str | float:
    """Numbers stay numbers, and dates become ISO text."""
    if type(value) in (int, float):
        return int(value) if value % 1 == 0 and abs(value) < 2**53 else value
    return value.value if isinstance(value, calamine.CellError) else str(value)
