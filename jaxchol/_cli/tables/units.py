"""Recognise a row of units under the header."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxchol._cli import messages
from jaxchol._cli.tables import missing
from jaxchol._cli.tables.table import Header

_MOST_ROWS = 3  # data loggers add the instrument and the averaging
# A number, also with a limit's sign or a unit after a space, or a date; but not 1/s or 10^3.
DATUM = re.compile(r"[<>\u2264\u2265=\s]*[-+\u2212]?[.,]?\d[-+\d.,'/:eETZ]*(\s.*)?")
_NUMERIC_UNITS = {"1", "1e-3"}  # of ratios and of salinity, in the CF conventions


def first_data_row(
    rows: Any, lines: Any, header: Header, wanted: Sequence[str], codes: Sequence[str]
) -> int:
    """The place of the first of these rows that is not one of units. The others are noted."""
    for place, row in enumerate(rows):
        if place == _MOST_ROWS or not _holds_units(row, header, wanted, codes):
            return place
        shown = messages.first_few(map(messages.quoted, filter(None, row)))
        messages.note(
            f"{header.source}: skipped line {lines[place]}, which looks like units: {shown}."
        )
    raise ValueError(f"{header.source} has a header but no rows.")


def _holds_units(row: Any, header: Header, wanted: Sequence[str], codes: Sequence[str]) -> bool:
    """Whether the row has words in the wanted columns, and no data anywhere."""
    cells = missing.stripped(np.array(row, dtype=object), codes)
    data = [cell for cell in cells if DATUM.fullmatch(cell)]
    own = [cells[i] for i in map(header.position, wanted) if i < len(cells)]
    words = sum(bool(cell) and cell not in data for cell in own)
    return words > 0 and (not data or (2 * words > len(wanted) and set(data) <= _NUMERIC_UNITS))
