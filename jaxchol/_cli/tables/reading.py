"""Read a table of any supported form, told apart by its content rather than its name."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxchol._cli.messages import first_few, quoted
from jaxchol._cli.tables.decoding import decoded
from jaxchol._cli.tables.delimited import read_delimited
from jaxchol._cli.tables.table import Table, refuse_shape
from jaxchol._cli.tables.unpacking import Source
from jaxchol._cli.tables.workbook import read_workbook

_TOTAL = re.compile(
    r"((grand |sub)?totals?|sum|summe|gesamt|totaal|totale|somme|average|mean):?", re.IGNORECASE
)
_SUMMARY_ROWS = 3


def read_table(
    source: Source,
    wanted: Sequence[str],
    encoding: str | None = None,
    sheet: str | None = None,
    codes: Sequence[str] = (),
) -> Table:
    """The table whose header names the `wanted` columns. The caller must stop at its problems."""
    path, files = source
    if "[Content_Types].xml" in files:
        table = read_workbook(source, wanted, sheet, codes)
    elif len(files) == 1:
        text = decoded(path, next(iter(files.values())), encoding, wanted)
        table = read_delimited(str(path), text, wanted, codes)
    else:
        raise ValueError(
            f"{path} is a zip of {len(files)} files, not of one: {first_few(map(quoted, files))}. "
            "Unpack the table first. If it is an OpenDocument file, save it as .xlsx or CSV."
        )
    refuse_shape(table.header.source, *table.cells.shape)
    return _without_blank_columns(_without_totals(table))


def _without_totals(table: Table) -> Table:
    """A spreadsheet's row of totals would pass for a measurement, so it is a problem."""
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
    return table.at(kept)


def _without_blank_columns(table: Table) -> Table:
    """Drop the nameless, empty columns that separators at the ends of lines leave."""
    names = table.header.names[: table.cells.shape[1]]
    while not names[-1] and (table.cells[len(names) - 1] == "").all():
        names.pop()
    header = replace(table.header, names=names)
    return replace(table, header=header, cells=table.cells.iloc[:, : len(names)])
