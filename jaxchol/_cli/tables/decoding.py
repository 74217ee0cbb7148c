"""From bytes to text."""

import re
from collections.abc import Sequence
from pathlib import Path

import charset_normalizer

from jaxchol._cli import messages

# What spreadsheets save. Among all that Python knows, a few accents fit too many.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "gb18030"]
_ENCODINGS += [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)]
_MOST_CHAOS = 0.6  # columns of numbers have more punctuation than the default allows prose
_HEADER_REACH = 2**18  # characters
_CONTAINER = re.compile(rb"(?s)\xd0\xcf\x11\xe0|.{257}ustar[ \0]")  # .xls and tar, which hold text


def decoded(path: Path, data: bytes, encoding: str | None, names: Sequence[str] = ()) -> str:
    """Text whose lines end in a line feed. `names` are words that it is expected to hold."""
    encoding = encoding or _detected(path, data, names)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = len((data[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise ValueError(
            f"{path}, line {line}: byte {data[error.start]:#x} is not {encoding} text. "
            "Correct it, or name the encoding, as in --encoding cp1252."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with Ctrl-Z
    return re.sub(r"\r(\r?\n)?", "\n", text)


def _detected(path: Path, data: bytes, names: Sequence[str]) -> str:
    def merit(match: charset_normalizer.CharsetMatch) -> tuple[int, bool, float, bool]:
        """Many encodings fit a table equally well, and then the commonest is the best bet."""
        start, alike = str(match)[:_HEADER_REACH].casefold(), match.could_be_from_charset
        found = sum(name.casefold() in start for name in names)
        return found, "utf_8" in alike, -match.chaos, "cp1252" in alike

    matches = charset_normalizer.from_bytes(
        data, threshold=_MOST_CHAOS, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    if not matches or _CONTAINER.match(data):
        raise ValueError(
            f"{path} is not a text table or an .xlsx workbook. If it is packed with tar, 7z or "
            "the like, unpack it. If it is an old or locked workbook, save it as .xlsx or CSV."
        )
    encoding = max(matches, key=merit).encoding
    if encoding.startswith("utf"):
        return encoding
    valid = data.decode("utf-8", "ignore")
    if len(data) - len(valid.encode()) <= len(valid) - len(valid.encode("ascii", "ignore")):
        return "utf-8"  # damaged, since most of its letters are valid: report the stray byte
    messages.warn(
        f"{path} is not UTF-8, so it was read as {encoding}. Numbers are unaffected; "
        "if letters come out wrong, pass --encoding."
    )
    return encoding
