"""Everything that is not a result goes to standard error."""

import re
import sys
from collections.abc import Iterable
from itertools import islice

# What a terminal obeys rather than shows: control characters, and changes of direction.
_CONTROLS = re.compile(r"[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Files supply labels and names, which must reach the terminal as text."""
    return _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text)


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"warning: {message}")


def is_watched() -> bool:
    """Whether to draw progress bars, which would only litter a log file."""
    return sys.stderr.isatty()


def quoted(cell: object, most: int = 60) -> str:
    """A cell, short and with its control characters spelled out."""
    text = str(cell)
    return repr(text if len(text) <= most else text[:most] + "...")


def literal(label: str) -> str:
    """For matplotlib, which would read text between dollar signs as mathematics."""
    return label.replace("$", r"\$")


def first_few(items: Iterable[object], most: int = 5) -> str:
    shown = [str(item) for item in islice(items, most + 1)]
    return ", ".join(shown[:most]) + " and more" * (len(shown) > most)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
