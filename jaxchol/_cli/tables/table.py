"""A table of unconverted cells, and finding its columns by name."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxchol._cli import limits
from jaxchol._cli.messages import counted, first_few, quoted

MOST_LISTED = 20  # lines or different cells, in one message


def folded(name: str) -> str:
    """A name without the differences that people do not mean: case, spacing, Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def count_found(wanted: Sequence[str], names: Sequence[str]) -> int:
    present = set(map(folded, names))
    return sum(folded(name) in present for name in wanted)


@dataclass(frozen=True)
class Header:
    source: str
    names: list[str]
    # GSLIB names are descriptions, such as "V variable, concentration in ppm".
    first_word_suffices: bool = False

    def matches(self, name: str) -> list[int]:
        for spelled in (str.strip, folded):
            if found := [i for i, own in enumerate(self.names) if spelled(own) == spelled(name)]:
                return found
        words = [folded(known.replace(",", " ")).partition(" ")[0] for known in self.names]
        found = [i for i, word in enumerate(words) if word == folded(name)]
        return found if self.first_word_suffices else []

    def require(self, wanted: Sequence[str], is_searched: bool = False) -> None:
        """`is_searched` says that this is only the likeliest of a file's first lines."""
        if absent := [repr(name) for name in wanted if not self.matches(name)]:
            columns = first_few(map(quoted, filter(None, self.names)), most=100)
            limit = f" A header may have at most {limits.LINES_ABOVE_HEADER:,} lines above it."
            raise ValueError(
                f"{self.source} has no column {' or '.join(absent)}. Its columns are {columns}."
                + limit * (is_searched and len(absent) == len(wanted))
            )

    def position(self, name: str) -> int:
        self.require([name])
        found = self.matches(name)
        if len(found) > 1:
            raise ValueError(
                f"{self.source}: {name!r} could be column {found[0] + 1} or column {found[1] + 1}. "
                "Give them different names."
            )
        return found[0]


@dataclass(frozen=True)
class Table:
    header: Header
    # Columns are labelled by position. Cells are text, or numbers that a workbook stored as such.
    cells: pd.DataFrame
    lines: np.ndarray  # the line of the file on which each row starts, from 1
    separator: str | None = None
    # Reading goes on past a bad row or cell, so that one run reports them all.
    problems: list[str] = field(default_factory=list)
    merged_down: np.ndarray | None = None  # the cells that repeat a merged cell from above
    row_noun: str = "line"  # what `lines` count; empty if the cells are not from a file

    def at(self, rows: Any) -> Self:
        """The rows that a slice or a mask picks."""
        down = None if self.merged_down is None else self.merged_down[rows]
        return replace(self, cells=self.cells[rows], lines=self.lines[rows], merged_down=down)

    def column(self, name: str) -> np.ndarray:
        return self.cells[self.header.position(name)].to_numpy(dtype=object)

    def merged(self, name: str) -> np.ndarray:
        """Which rows have their value from a merged cell that starts above them."""
        if self.merged_down is None:
            return np.zeros(len(self.cells), bool)
        return self.merged_down[:, self.header.position(name)]

    def cell(self, name: str, row: int) -> str:
        """Where a cell is and what it holds, to start a message."""
        line = self.row_noun and f", {self.row_noun} {self.lines[row]}"
        return f"{self.header.source}{line}, column {name!r}: {quoted(self.column(name)[row])}"

    def lines_of(self, rows: np.ndarray) -> str:
        """The first lines among those that the mask `rows` marks."""
        return line_list(self.lines[rows], self.row_noun)

    def remark(self, name: str, rows: np.ndarray, complaint: str) -> str:
        """A complaint about the first cell that the mask marks, and then the others."""
        first, *others = np.flatnonzero(rows).tolist()
        if not others:
            return f"{self.cell(name, first)} {complaint}"
        if rows.all():
            return f"{self.cell(name, first)} {complaint} Likewise in every other row."
        which, cells = pd.factorize(self.column(name)[others])
        lines = self.lines[others]
        listed = (
            f"{quoted(c)} ({line_list(lines[which == i], self.row_noun)})"
            for i, c in enumerate(cells)
        )
        return (
            f"{self.cell(name, first)} {complaint} Likewise in {counted(len(others), 'more row')}: "
            f"{first_few(listed, MOST_LISTED)}."
        )

    def flag(self, name: str, rows: np.ndarray, complaint: str) -> None:
        """Record a problem with the cells that the mask marks, if there are any."""
        if rows.any():
            self.problems.append(self.remark(name, rows, complaint))

    def stop_at_problems(self) -> None:
        if self.problems:
            raise ValueError("\n".join(self.problems))


def line_list(lines: np.ndarray | list[int], noun: str = "line") -> str:
    return f"{noun}{'s' * (len(lines) > 1)} {first_few(lines, MOST_LISTED)}"


def refuse_shape(source: str, rows: int, columns: int = 1) -> None:
    if rows > limits.ROWS:
        raise ValueError(f"{source} has more than the limit of {limits.ROWS:,} rows. Split it.")
    if rows * columns > limits.CELLS:
        raise ValueError(
            f"{source} spans more than the limit of {limits.CELLS:,} cells. Drop unused columns."
        )
