"""Find the header and the separator in the first lines of a text table."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from jaxchol._cli.tables.table import Header, count_found

SPACES = " "
# Two or more spaces, which lets a name such as "Den Haag" stay one cell.
WIDE_SPACES = "  "
_SEPARATORS = (",", ";", "\t", "|", SPACES, WIDE_SPACES)
_ROWS_TO_COMPARE = 50
_NUMBER = re.compile(r"\s*[-+\u2212]?[.,]?\d[-+\d.,eE]*\s*")
_ONE_DATUM = re.compile(r"[<>]?[-+.:/\w]*,?\d[-+.:/\w]*")  # a number or date, and no separator


@dataclass(frozen=True)
class Layout:
    header: Header
    separator: str
    lines_above_data: int


def with_delimiter(text: str, separator: str) -> tuple[str, str]:
    """The text with a separator that a CSV reader can take, and that one character."""
    if separator not in (SPACES, WIDE_SPACES):
        return text, separator
    text = "\n".join([line.strip() for line in text.split("\n")])
    if separator == SPACES:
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
    if count is None:
        return None
    end = 2 + int(count[1])
    names = [line.strip() for line in lines[2:end]]
    if not names or end > len(lines):
        return None
    if any(not name or _NUMBER.fullmatch(name.split()[0]) for name in names):
        return None
    return Layout(Header(source, names, first_word_suffices=True), SPACES, end)


def _readings(source: str, lines: list[str], index: int) -> Iterator[Layout]:
    """Each way to take one line as the header. NumPy and others write it as a comment."""
    for line in dict.fromkeys([lines[index], lines[index].lstrip("#% ")]):
        for separator in _SEPARATORS:
            yield Layout(Header(source, _split(line, separator)), separator, index + 1)


def _agreement(layout: Layout, lines: list[str]) -> int:
    """How many of the next rows have a cell for each name."""
    below = lines[layout.lines_above_data :][:_ROWS_TO_COMPARE]
    return sum(len(_split(line, layout.separator)) == len(layout.header.names) for line in below)


def _with_row_separator(layout: Layout, lines: list[str], columns: Sequence[int]) -> Layout:
    """The rows may have another separator than the header, which numpy.savetxt takes as typed."""
    below = lines[layout.lines_above_data :][:_ROWS_TO_COMPARE]

    def gives_data(separator: str) -> bool:
        # Under the header's own separator, a row of another width is reported later as ragged.
        is_own, width = separator == layout.separator, len(layout.header.names)
        return any(
            (is_own or len(cells) == width)
            and all(i < len(cells) and _ONE_DATUM.fullmatch(cells[i]) for i in columns)
            for cells in (_split(line, separator) for line in below)
        )

    if len(layout.header.names) < 2:
        return layout
    separators = filter(gives_data, dict.fromkeys([layout.separator, *_SEPARATORS]))
    return replace(layout, separator=next(separators, layout.separator))


def _naming(source: str, lines: list[str], wanted: Sequence[str]) -> Layout | None:
    """The last line above the data with every wanted name; a title may mention them too."""
    found = None
    for index, line in enumerate(lines):
        readings = [
            _with_row_separator(layout, lines, _positions(layout, wanted))
            for layout in _readings(source, lines, index)
            if count_found(wanted, layout.header.names) == len(wanted)
        ]
        if readings:
            found = max(readings, key=lambda layout: _agreement(layout, lines))
        elif found:
            cells = _split(line, found.separator)
            columns = _positions(found, wanted)
            if all(i < len(cells) and re.search(r"\d", cells[i]) for i in columns):
                break
    return found


def _positions(layout: Layout, wanted: Sequence[str]) -> list[int]:
    return [i for name in wanted for i in layout.header.matches(name)]


def _likeliest(source: str, lines: list[str], wanted: Sequence[str]) -> Layout:
    def merit(layout: Layout) -> tuple[bool, int, int, int, bool]:
        names = layout.header.names
        words = sum(bool(name) and not _NUMBER.fullmatch(name) for name in names)
        if words == len(names):
            layout = _with_row_separator(layout, lines, range(len(names)))
        is_tabular = len(names) > 1 and _agreement(layout, lines) > 0
        is_bare = not "".join(names).startswith("#")
        return is_tabular, count_found(wanted, names), words, -layout.lines_above_data, is_bare

    starts = [i for i, line in enumerate(lines) if line.strip()][:_ROWS_TO_COMPARE]
    return max((layout for i in starts for layout in _readings(source, lines, i)), key=merit)
