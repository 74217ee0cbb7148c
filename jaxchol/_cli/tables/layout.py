"""Find the header and the separator in the first lines of a text table."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxchol._cli.tables.table import Header, count_found

_SPACES = " "
# Two or more spaces, which lets a name such as "Den Haag" stay one cell.
_WIDE_SPACES = "  "
_SEPARATORS = (",", ";", "\t", "|", _SPACES, _WIDE_SPACES)
_ROWS_TO_COMPARE = 50
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[-+\d.,eE]*\s*")
_ONE_DATUM = re.compile(r"[<>]?[-+.:/\w]*,?\d[-+.:/\w]*")  # a number or date, and no separator


class Layout(NamedTuple):
    header: Header
    separator: str  # of the rows
    lines_above: int  # the rows


def with_delimiter(text: str, separator: str) -> tuple[str, str]:
    """The text with a separator that a CSV reader can take, and that one character."""
    if separator not in (_SPACES, _WIDE_SPACES):
        return text, separator
    text = "\n".join([line.strip() for line in text.split("\n")])
    if separator == _SPACES:
        return text.replace("\t", " "), " "
    return re.sub(r"[ \t]{2,}", "\t", text), "\t"


def find_layout(source: str, lines: list[str], wanted: Sequence[str]) -> Layout:
    """The layout that has the `wanted` columns, or else the likeliest, to list what is there."""
    gslib = _gslib(source, lines)
    if gslib and all(gslib.header.matches(name) for name in wanted):
        return gslib
    return _naming(source, lines, wanted) or gslib or _likeliest(source, lines, wanted)


def _split(line: str, separator: str) -> list[str]:
    line, delimiter = with_delimiter(line, separator)
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _gslib(source: str, lines: list[str]) -> Layout | None:
    """A title, the number of columns, then a line for the name of each."""
    count = re.fullmatch(r"\s*(\d{1,4})(\s.*)?", lines[1]) if len(lines) > 2 else None
    end = 2 + int(count[1]) if count else 0
    names = [line.strip() for line in lines[2:end]]
    if not 2 < end <= len(lines) or any(not n or _NUMBER.fullmatch(n.split()[0]) for n in names):
        return None
    return Layout(Header(source, names, first_word_suffices=True), _SPACES, end)


def _readings(source: str, lines: list[str], index: int) -> Iterator[Layout]:
    """Each way to take one line as the header. NumPy and others write it as a comment."""
    for line in dict.fromkeys([lines[index], lines[index].lstrip("#% ")]):
        for separator in _SEPARATORS:
            yield Layout(Header(source, _split(line, separator)), separator, index + 1)


def _whole_rows(layout: Layout, lines: list[str]) -> list[list[str]]:
    """Those of the next rows that have a cell for each name."""
    below = lines[layout.lines_above :][:_ROWS_TO_COMPARE]
    rows = (_split(line, layout.separator) for line in below)
    return [row for row in rows if len(row) == len(layout.header.names)]


def _naming(source: str, lines: list[str], wanted: Sequence[str]) -> Layout | None:
    """The last line above the data with every wanted name; a title may mention them too."""

    def columns(layout: Layout) -> list[int]:
        return [i for name in wanted for i in layout.header.matches(name)]

    def data_rows(layout: Layout) -> int:
        rows, places = _whole_rows(layout, lines), columns(layout)
        return sum(all(_ONE_DATUM.fullmatch(row[i]) for i in places) for row in rows)

    found = None
    for index, line in enumerate(lines):
        readings = _readings(source, lines, index)
        if naming := [r for r in readings if count_found(wanted, r.header.names) == len(wanted)]:
            naming.sort(key=lambda layout: -len(_whole_rows(layout, lines)))
            # The rows may have another separator: numpy.savetxt takes the header as it is typed.
            others = [layout._replace(separator=s) for layout in naming for s in _SEPARATORS]
            found = max(naming + others, key=data_rows)
        elif found:
            cells = _split(line, found.separator)
            if all(i < len(cells) and re.search(r"\d", cells[i]) for i in columns(found)):
                break
    return found


def _likeliest(source: str, lines: list[str], wanted: Sequence[str]) -> Layout:
    def merit(layout: Layout) -> tuple[bool, int, int, int, bool]:
        names = layout.header.names
        words = sum(bool(name) and not _NUMBER.fullmatch(name) for name in names)
        separators = _SEPARATORS if words == len(names) else [layout.separator]
        has_rows = any(_whole_rows(layout._replace(separator=s), lines) for s in separators)
        is_tabular, is_bare = has_rows and len(names) > 1, not "".join(names).startswith("#")
        return is_tabular, count_found(wanted, names), words, -layout.lines_above, is_bare

    starts = [i for i, line in enumerate(lines) if line.strip()][:_ROWS_TO_COMPARE] or [0]
    return max((layout for i in starts for layout in _readings(source, lines, i)), key=merit)
