"""Recognise a row of units under the header."""

import re
from collections.abc import Sequence

import numpy as np

from jaxchol._cli import messages
from jaxchol._cli.tables import missing
from jaxchol._cli.tables.table import Header

MOST_ROWS = 3  # data loggers add the instrument and the averaging
# A number, also with a limit's sign or a unit after a space, or a date; but not 1/s or 10^3.
DATUM = re.compile(r"[<>\u2264\u2265=\s]*[-+\u2212]?[.,]?\d[-+\d.,'/:eETZ]*(\s.*)?")
_NUMERIC_UNITS = ("1", "1e-3")  # of ratios and of salinity, in the CF conventions


def skips(
    row: Sequence[object], line: int, header: Header, wanted: Sequence[str], codes: Sequence[str]
) -> bool:
    """Whether the row has words in the wanted columns and no data anywhere. If so, it is noted."""
    cells = missing.stripped(np.array(row, dtype=object), codes)
    data = [cell for cell in cells if DATUM.fullmatch(cell)]
    own = [cells[i] for i in map(header.position, wanted) if i < len(cells)]
    words = sum(bool(cell) and cell not in data for cell in own)
    if data and (2 * words <= len(wanted) or not set(data) <= set(_NUMERIC_UNITS)):
        return False
    if words:
        shown = messages.first_few(map(messages.quoted, filter(None, cells)))
        messages.note(f"{header.source}: skipped line {line}, which looks like units: {shown}.")
    return words > 0
