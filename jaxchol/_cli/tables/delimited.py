"""Read a text table: delimited, aligned with spaces, or GSLIB."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchol._cli import limits, messages
from jaxchol._cli.tables import units
from jaxchol._cli.tables.layout import Layout, find_layout, with_delimiter
from jaxchol._cli.tables.table import Table, line_list, refuse_shape

_LONGEST_START = 2**20  # characters searched for the header


def read_delimited(source: str, text: str, wanted: Sequence[str], codes: Sequence[str]) -> Table:
    if not text or text.isspace():
        raise ValueError(f"{source} is empty.")
    csv.field_size_limit(limits.UNPACKED_BYTES)  # a WKT outline can pass the default
    start = text[:_LONGEST_START].split("\n")[: limits.LINES_ABOVE_HEADER + 1]
    layout = find_layout(source, start, wanted)
    header, names = layout.header, layout.header.names
    header.require(wanted, is_searched=True)
    refuse_shape(source, text.count("\n") - limits.LINES_ABOVE_HEADER - 1, len(names))

    lines, rows = _rows(text[sum(len(line) + 1 for line in start[: layout.lines_above]) :], layout)
    first = units.first_data_row(rows, lines, header, wanted, codes)
    numbers, rows = np.array(lines[first:]), rows[first:]
    widths = np.array([len(row) for row in rows])
    # Every row may end with a separator that the header lacks, or the other way round.
    named, commonest = len(np.trim_zeros(list(map(bool, names)), "b")), np.bincount(widths).argmax()
    usual = commonest if commonest >= named and len(names) not in widths else len(names)
    is_whole = (widths == usual) & [not any(row[len(names) :]) for row in rows]
    problems = _ragged(layout, numbers[~is_whole], widths[~is_whole])
    if not is_whole.any():
        raise ValueError("\n".join(problems))
    cells = pd.DataFrame([rows[i] for i in np.flatnonzero(is_whole)], dtype=object)
    return Table(header, cells.iloc[:, : len(names)], numbers[is_whole], layout.separator, problems)


def _rows(body: str, layout: Layout) -> tuple[list[int], list[tuple[str, ...]]]:
    """The line on which each row starts, and its cells.

    pandas tells no line numbers, and pads a short row as if its last cells were the missing ones.
    """
    body, delimiter = with_delimiter(body, layout.separator)
    # The added empty line is the last row, unless an open quote takes it in.
    reader = csv.reader(io.StringIO(body + "\n\n"), delimiter=delimiter, skipinitialspace=True)
    source, width = layout.header.source, len(layout.header.names)
    lines, rows, comments, end = [], [], [], layout.lines_above
    for row in reader:
        line, end = end + 1, layout.lines_above + reader.line_num
        if end > line and _swallows_rows(row, delimiter):
            break
        # A whole row may start with a label such as #12, or with #N/A.
        if row and row[0].startswith("#") and (len(row) != width or row[0][:2].rstrip() == "#"):
            comments.append(line)
        elif any(map(str.strip, row)):
            lines.append(line)
            rows.append(tuple(row))
    if row:
        raise ValueError(
            f'{source}, line {line}: a quote (") opens a cell that takes in the rows below it. '
            "Close or remove the quote."
        )
    if comments:
        messages.note(f"{source}: skipped comments among the rows, at {line_list(comments)}.")
    return lines, rows


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell holds whole lines of the table, as a stray quote or ditto marks cause."""
    inner_lines = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    whole = (cells for cells in inner_lines if len(cells) >= len(row))
    return any(sum(cell.strip()[-1:].isdigit() for cell in cells) >= 2 for cells in whole)


def _ragged(layout: Layout, lines: np.ndarray, widths: np.ndarray) -> list[str]:
    """A problem for the rows that are too long, and one for those that are too short."""
    expected = len(layout.header.names)
    remedies = {
        "Put quotes around cells that contain the separator.": widths > expected,
        "Write NA for a missing value, or start a comment with #.": widths <= expected,
    }
    return [
        f"{layout.header.source}, line {lines[rows][0]} has "
        f"{messages.counted(widths[rows][0], 'cell')}, but the header has {expected}. {remedy}"
        + f" Likewise {line_list(lines[rows][1:])}."
        * int(rows.sum() > 1)
        for remedy, rows in remedies.items()
        if rows.any()
    ]
