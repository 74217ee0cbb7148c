"""Turn a column of dates into days since 1970-01-01 UTC."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchol._cli.tables import missing
from jaxchol._cli.tables.table import Table
from jaxchol._src.inputs.times import counted

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_LIKE_A_DATE = re.compile(r"\d+[-/]\d|\d+\.\d+\.\d|\d+[ -][A-Za-z]{3}|\d{8}T")
_COMPACT = re.compile(r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{4}|\d{6})?")
_YEAR_FIRST = re.compile(r"\d{4}(-\d\d$|[-/.]\d\d?[-/.]\d|\d{4}($|T))")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})\b(.*)")
_MONTH_NAMED = re.compile(rf"(\d\d?)[ -]({'|'.join(_MONTHS)})[a-z]*[ -](\d{{4}})\b(.*)", re.I)
_ZONED = re.compile(r"[T ]\d.*[-+Z]")
_CELLS_TO_JUDGE = 100


def holds_dates(table: Table, name: str, codes: Sequence[str] = ()) -> bool:
    cells = missing.stripped(table.column(name), codes)
    cells = cells[cells != ""]
    sample = cells[:_CELLS_TO_JUDGE]
    # As numbers, 20200131 and 20200201 would lie 70 days apart.
    is_compact = all(map(_COMPACT.fullmatch, cells))
    return is_compact or 2 * sum(bool(_LIKE_A_DATE.match(cell)) for cell in sample) >= len(sample)


def read_days(
    table: Table, name: str, codes: Sequence[str] = (), order: str | None = None
) -> np.ndarray:
    """NaN where missing or flagged. `order` is "dmy", "mdy", or None to go by days above 12."""
    which, distinct = pd.factorize(missing.stripped(table.column(name), codes))
    year_last = {i: match for i, text in enumerate(distinct) if (match := _YEAR_LAST.match(text))}
    shown = (m for m in year_last.values() if max(int(m[1]), int(m[2])) > 12)
    order = order or next(("dmy" if int(m[1]) > 12 else "mdy" for m in shown), None)
    two_ways = next((i for i, match in year_last.items() if int(match[1]) != int(match[2])), None)
    if order is None and two_ways is not None:
        said = "could have the day or the month first. Pass --date-order dmy or --date-order mdy."
        table.flag(name, np.arange(len(which)) == np.argmax(which == two_ways), said)
    texts = [_as_iso(text, order) for text in distinct]
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    is_read = ~times.isna()
    table.flag(
        name,
        (~is_read & (distinct != ""))[which],
        f"is not a date{f' in {order} order' if order else ''}. "
        "Write it like 2020-03-04 or 2020-03-04T15:30, or pass it to --missing.",
    )
    zoned = np.array([bool(_ZONED.search(text)) for text in texts])
    if (zoned & is_read).any():
        complaint = "has no time zone, but other rows do. Add one, such as Z."
        table.flag(name, (is_read & ~zoned)[which], complaint)
    return counted(times.tz_localize(None).to_numpy(), "D")[which]


def _as_iso(text: str, order: str | None) -> str:
    """The date with its year first, or nothing. pandas alone would accept "2020" and "now"."""
    if _YEAR_FIRST.match(text):
        return text
    if _COMPACT.fullmatch(text):
        return f"{text[:8]}T{text[8:]}"
    if match := _YEAR_LAST.match(text):
        month, day = (match[1], match[2]) if order == "mdy" else (match[2], match[1])
        return f"{match[3]}-{month:0>2}-{day:0>2}{match[4]}"
    if match := _MONTH_NAMED.match(text):
        return f"{match[3]}-{_MONTHS.index(match[2].lower()) + 1:02}-{match[1]:0>2}{match[4]}"
    return ""
