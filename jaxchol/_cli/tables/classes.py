"""Columns whose cells name classes, such as a soil type."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxchol._cli import messages
from jaxchol._cli.tables import missing
from jaxchol._cli.tables.numbers import Numbers
from jaxchol._cli.tables.table import MOST_LISTED, Table
from jaxchol._src.inputs.labels import meaning, places_of, with_new_levels

_LIKE_A_NUMBER = re.compile(r"[<>\u2264\u2265=\s]*[-+\u2212]?[.,]?\d")
_WHOLE = re.compile(r"^(-?\d+)[.,]0$")  # a column of codes with a gap is often saved as floats


def holds_text(table: Table, name: str, codes: Sequence[str]) -> bool:
    """A few words among numbers are mistakes, and so are numbers with a unit."""
    cells = missing.stripped(table.column(name), codes)
    which, distinct = pd.factorize(cells[cells != ""])
    is_word = np.array([not _LIKE_A_NUMBER.match(cell) for cell in distinct], bool)
    return len(which) > 0 and is_word.mean() > 0.5 and is_word[which].mean() > 0.5


def levels_of(table: Table, name: str, codes: Sequence[str]) -> list[str]:
    """As in Python, the spellings of a label are one level. Those in doubt are kept apart."""
    labels = pd.Categorical(sorted(set(_labels(table, name, codes)) - {""}))
    return list(map(str, with_new_levels(table.header.source, repr(name), (), labels)))


def read_levels(
    table: Table, name: str, codes: Sequence[str], levels: list[str], is_optional: bool
) -> Numbers:
    """Each row's place among the `levels`. If they are optional, any other label gives -1."""
    labels = _labels(table, name, codes)
    places, given = np.full(len(labels), -1), labels != ""
    found = places_of(table.header.source, f"column {name!r}", tuple(levels), labels[given])
    places[given] = np.maximum(found, -1)
    if is_optional:
        if unseen := sorted(set(labels[given & (places < 0)])):
            messages.note(
                f"The fit never saw {_listed(unseen)} in column {name!r}. Such rows are predicted "
                "for a new level, whose effect is unknown."
            )
        return Numbers(places.astype(float), table.column(name))
    table.flag(
        name,
        given & (places < 0),
        f"is a level that the fit never saw. It saw {_listed(levels)}. Correct it, or pass it to "
        "--missing to leave such rows without a prediction.",
    )
    return Numbers(np.where(places < 0, np.nan, places), table.column(name))


def check_levels(name: str, levels: list[str], rows: int) -> None:
    """Of the levels that occur in the `rows` rows to fit."""
    if not 2 <= len(levels) <= rows / 2:
        raise ValueError(
            f"column {name!r} has {messages.counted(len(levels), 'level')} in {rows:,} rows: "
            f"{_listed(levels, 3)}. Classes need at least two levels, and two rows a level "
            "on average. Pass the column to --groups, merge its levels, or leave it out."
        )
    messages.note(
        f"Column {name!r} holds classes, each compared with the first: {_listed(levels)}."
    )


def flag_twins(table: Table, name: str, places: np.ndarray, levels: list[str]) -> None:
    """Short codes such as Ah and AH, or 1.1 and 1.10, may be one level or two."""
    twins = np.flatnonzero(pd.Index(map(meaning, levels), object).duplicated())
    complaint = (
        "differs from another label only in its case or its zeros. If they are one level, spell "
        f"them one way. If they are two, pass --as-is {name}."
    )
    table.flag(name, np.isin(places, twins), complaint)


def _labels(table: Table, name: str, codes: Sequence[str]) -> np.ndarray:
    which, cells = pd.factorize(missing.stripped(table.column(name), codes))
    labels = [_WHOLE.sub(r"\1", " ".join(cell.split())) for cell in cells]  # each on one line
    return missing.stripped(np.array(labels, dtype=object), codes)[which]


def _listed(levels: list[str], most: int = MOST_LISTED) -> str:
    return messages.first_few(map(messages.quoted, levels), most)
