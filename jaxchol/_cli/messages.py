"""Everything that is not a result goes to standard error."""

import sys
from collections.abc import Iterable
from itertools import islice


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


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
