"""Read a text table: delimited, aligned with spaces, or GSLIB."""

import csv
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchol._cli import limits, messages
from jaxchol._cli.tables import units
from jaxchol._cli.tables.layout import SPACES, WIDE_SPACES, Layout, find_layout, with_delimiter
from jaxchol._cli.tables.table import Table, line_list, refuse_shape

_LONGEST_START = 2**20  # characters searched for the header


def read_delimited(source: str, text: str, wanted: Sequence[str], codes: Sequence[str]) -> Table:
    if not text or text.isspace():
        raise ValueError(f"{source} is empty.")
    refuse_shape(source, text.count("\n") - limits.LINES_ABOVE_HEADER - 1)
    csv.field_size_limit(limits.UNPACKED_BYTES)  # a WKT outline can pass the default
    start = text[:_LONGEST_START].split("\n")[: limits.LINES_ABOVE_HEADER + 1]
    if not any(map(str.strip, start)):
        raise ValueError(f"{source} has no header in its first {len(start):,} lines.")
    layout = find_layout(source, start, wanted)
    layout.header.require(wanted)

    body = text[sum(len(line) + 1 for line in start[: layout.lines_above_data]) :]
    body, delimiter = with_delimiter(body, layout.separator)
    data = body.encode(errors="replace")
    lines, widths, skipped = _survey(data, delimiter, layout, wanted, codes)
    refuse_shape(source, len(lines), len(layout.header.names))
    if len(lines) == 0:
        raise ValueError(f"{source} has a header but no rows.")
    ragged = widths != _usual_width(layout, widths)
    problems = _ragged(layout, lines[ragged], widths[ragged])
    if ragged.all():
        raise ValueError("\n".join(problems))
    starts = np.append(lines - layout.lines_above_data - 1, data.count(b"\n") + 1)
    for row in np.flatnonzero(ragged):
        skipped.update(range(starts[row], starts[row + 1]))
    lines = lines[~ragged]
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
        problems.append(f'{source}, line {lines[-1]} or above: a quote (") is never closed.')
        raise ValueError("\n".join(problems))
    width = len(layout.header.names)
    overflowing = lines[(cells.iloc[:, width:] != "").any(axis=1).to_numpy()]
    if len(overflowing):  # then no row's cells can be trusted to lie under their names
        problems += _ragged(layout, overflowing, np.full(len(overflowing), cells.shape[1]))
        raise ValueError("\n".join(problems))
    return Table(layout.header, cells.iloc[:, :width], lines, layout.separator, problems)


def _survey(
    data: bytes, delimiter: str, layout: Layout, wanted: Sequence[str], codes: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, set[int]]:
    """Each row's line number and number of cells, and the offsets of the lines that are no rows.

    pandas reports neither, and pads a short row as if its last cells were the missing ones.
    """
    stream = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="\n")
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    first_line, width = layout.lines_above_data + 1, len(layout.header.names)
    lines: list[int] = []
    widths, comments = [], []
    skipped: set[int] = set()
    start = 0
    for row in reader:
        lead = (row and row[0].strip()) or "".join(row).strip()
        if not lead or (lead[0] == "#" and _is_comment(row, width)):
            skipped.update(range(start, reader.line_num))
            comments += [first_line + start] * bool(lead)
        elif (
            not lines
            and reader.line_num <= units.MOST_ROWS
            and units.skips(row, first_line + start, layout.header, wanted, codes)
        ):
            skipped.update(range(start, reader.line_num))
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


def _usual_width(layout: Layout, widths: np.ndarray) -> int:
    """Every row may end with a separator that the header lacks, or the other way round."""
    names = layout.header.names
    named = max(i for i, name in enumerate(names) if name) + 1
    commonest = int(np.bincount(widths).argmax())
    is_clear = commonest >= named and len(names) not in widths
    return commonest if is_clear else len(names)


def _ragged(layout: Layout, lines: np.ndarray, widths: np.ndarray) -> list[str]:
    """A problem for the rows that are too long, and one for those that are too short."""
    expected = len(layout.header.names)
    if layout.separator in (SPACES, WIDE_SPACES):
        for_short = "Write NA for a missing value, or start a comment with #."
    else:
        for_short = "Give each column a cell, even if empty, or start a comment with #."
    for_long = "Put quotes around cells that contain the separator."
    problems = []
    for rows, advice in (widths > expected, for_long), (widths <= expected, for_short):
        if rows.any():
            others = lines[rows][1:]
            problems.append(
                f"{layout.header.source}, line {lines[rows][0]} has "
                f"{messages.counted(widths[rows][0], 'cell')}, but the header has {expected}. "
                + advice
                + f" Likewise {line_list(others)}." * (len(others) > 0)
            )
    return problems
