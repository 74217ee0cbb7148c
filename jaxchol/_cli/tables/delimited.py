"""Read a text table: delimited, aligned with spaces, or GSLIB."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchol._cli import limits, messages
from jaxchol._cli.tables.layout import SPACES, WIDE_SPACES, Layout, find_layout, with_delimiter
from jaxchol._cli.tables.table import Table, refuse_shape

_LONGEST_START = 2**20  # characters searched for the header


def read_delimited(source: str, text: str, wanted: Sequence[str]) -> Table:
    if not text or text.isspace():
        raise ValueError(f"{source} is empty.")
    refuse_shape(source, text.count("\n") - limits.LINES_ABOVE_HEADER - 1)
    csv.field_size_limit(limits.UNPACKED_BYTES)  # a WKT outline can pass the default
    start = text[:_LONGEST_START].split("\n")[: limits.LINES_ABOVE_HEADER + 1]
    if not any(map(str.strip, start)):
        raise ValueError(f"{source} has no header in its first {len(start):,} lines.")
    layout = find_layout(source, start, wanted)
    for name in wanted:
        layout.header.position(name)

    body = text[sum(len(line) + 1 for line in start[: layout.lines_above_data]) :]
    body, delimiter = with_delimiter(body, layout.separator)
    data = body.encode(errors="replace")
    lines, widths, skipped = _survey(data, delimiter, layout)
    refuse_shape(source, len(lines), len(layout.header.names))
    if len(lines) == 0:
        raise ValueError(f"{source} has a header but no rows.")
    _refuse_ragged(layout, lines, widths)
    try:
        cells = pd.read_csv(
            io.BytesIO(_without_lines(data, skipped)),
            sep=delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except pd.errors.ParserError:
        cells = None
    if cells is None or len(cells) != len(lines):
        raise ValueError(f'{source}, line {lines[-1]} or above: a quote (") is never closed.')
    return Table(layout.header, _under_header(layout, cells, lines), lines, layout.separator)


def _survey(data: bytes, delimiter: str, layout: Layout) -> tuple[np.ndarray, np.ndarray, set[int]]:
    """Each row's line number and number of cells, and the offsets of empty and comment lines.

    pandas reports neither, and pads a short row as if its last cells were the missing ones.
    """
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    first_line, width = layout.lines_above_data + 1, len(layout.header.names)
    lines, widths, comments = [], [], []
    skipped: set[int] = set()
    start = 0
    for row in reader:
        lead = (row and row[0].strip()) or "".join(row).strip()
        if not lead or (lead[0] == "#" and _is_comment(row, width)):
            skipped.update(range(start, reader.line_num))
            comments += [first_line + start] * bool(lead)
        else:
            lines.append(first_line + start)
            widths.append(len(row))
            if reader.line_num > start + 1 and _swallows_rows(row, delimiter):
                raise ValueError(
                    f'{layout.header.source}, line {lines[-1]}: a quote (") opens a cell that '
                    "takes in the rows below it. Close or remove the quote."
                )
        start = reader.line_num
    if comments:
        messages.note(
            f"{layout.header.source}: skipped {messages.counted(len(comments), 'comment')} "
            f"among the rows, at line {messages.first_few(comments)}."
        )
    return np.array(lines), np.array(widths), skipped


def _is_comment(row: list[str], width: int) -> bool:
    """A whole row may start with a label such as #12, or with #N/A."""
    return row[0].startswith("#") and (len(row) != width or row[0][:2].rstrip() == "#")


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """Whether a cell holds whole lines of the table, as a stray quote or ditto marks cause."""
    inner_lines = (line.split(delimiter) for cell in row for line in cell.split("\n")[1:])
    return any(
        len(cells) >= len(row) and sum(cell.strip()[-1:].isdigit() for cell in cells) >= 2
        for cells in inner_lines
    )


def _without_lines(data: bytes, offsets: set[int]) -> bytes:
    if not offsets:
        return data
    return b"".join(line for i, line in enumerate(io.BytesIO(data)) if i not in offsets)


def _refuse_ragged(layout: Layout, lines: np.ndarray, widths: np.ndarray) -> None:
    names = layout.header.names
    named = max(i for i, name in enumerate(names) if name) + 1
    # Every row may end with a separator that the header lacks, or the other way round.
    usual = widths[0] if widths[0] >= named and (widths == widths[0]).all() else len(names)
    if (widths != usual).any():
        row = np.argmax(widths != usual)
        raise _ragged(layout, lines[row], widths[row])


def _under_header(layout: Layout, cells: pd.DataFrame, lines: np.ndarray) -> pd.DataFrame:
    width = len(layout.header.names)
    overflows = (cells.iloc[:, width:] != "").any(axis=1).to_numpy()
    if overflows.any():
        raise _ragged(layout, lines[np.argmax(overflows)], cells.shape[1])
    return cells.iloc[:, :width]


def _ragged(layout: Layout, line: int, width: int) -> ValueError:
    expected = len(layout.header.names)
    if width > expected:
        advice = "Put quotes around cells that contain the separator."
    elif layout.separator in (SPACES, WIDE_SPACES):
        advice = "Write NA for a missing value, or start a comment with #."
    else:
        advice = "Give each column a cell, even if empty, or start a comment with #."
    return ValueError(
        f"{layout.header.source}, line {line} has {messages.counted(width, 'cell')}, "
        f"but the header has {expected}. {advice}"
    )
