"""Read a table of any supported form, told apart by its content rather than its name."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxchol._cli.tables import decoding, unpacking
from jaxchol._cli.tables.delimited import read_delimited
from jaxchol._cli.tables.table import Table

_TOTAL = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|totaal|totale|somme|average|mean):?", re.IGNORECASE
)
_SUMMARY_ROWS = 3


def read_table(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
    codes: Sequence[str] = (),
) -> Table:
    """The table whose header names the `wanted` columns. The caller must stop at its problems."""
    data = unpacking.unpacked(path)
    if unpacking.is_zip(data):
        from jaxchol._cli.tables.workbook import read_workbook

        table = read_workbook(path, data, wanted, sheet, codes)
    else:
        text = decoding.decoded(path, data, encoding, wanted)
        table = read_delimited(str(path), text, wanted, codes)
    return _without_blank_columns(_without_totals(table))


def _without_totals(table: Table) -> Table:
    """A spreadsheet's row of totals would pass for a measurement, so it is a problem."""
    assert table.lines is not None
    first = max(len(table.cells) - _SUMMARY_ROWS, 1)
    kept = np.ones(len(table.cells), bool)
    for position, column in table.cells.items():
        for row, cell in enumerate(column.iloc[first:], start=first):
            # A label that other rows share, such as "total" beside "dissolved", is data.
            if kept[row] and _TOTAL.fullmatch(str(cell).strip()) and (column == cell).sum() == 1:
                kept[row] = False
                table.problems.append(
                    f"{table.header.source}, line {table.lines[row]} looks like a row of totals: "
                    f"column {position + 1} says {cell!r}. Delete the row, or reword that cell."
                )
    return table if kept.all() else replace(table, cells=table.cells[kept], lines=table.lines[kept])


def _without_blank_columns(table: Table) -> Table:
    """Drop the nameless, empty columns that separators at the ends of lines leave."""
    names = table.header.names[: table.cells.shape[1]]
    while not names[-1] and (table.cells[len(names) - 1] == "").all():
        names.pop()
    header = replace(table.header, names=names)
    return replace(table, header=header, cells=table.cells.iloc[:, : len(names)])
