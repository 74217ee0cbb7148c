"""From bytes to text."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

import charset_normalizer

from jaxchol._cli import messages

_BYTE_ORDER_MARKS = {  # UTF-32's mark starts with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 949, 950, 874)]
_CODE_PAGES.append("gb18030")
_SAMPLE_BYTES = 2**18


def decoded(path: Path, data: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """Text whose lines end in a line feed. `names` are words that it is expected to hold."""
    if encoding is None and data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or locked workbook. Save it as plain .xlsx or CSV.")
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
    if "\r" in text:
        text = re.sub(r"\r\r?\n?" if "\r\r\n" in text else r"\r\n?", "\n", text)
    # pandas would silently cut a cell short at a NUL.
    return text.replace("\0", "\ufffd")


def _detected(path: Path, data: bytes, names: Sequence[str]) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    if start[1::2].count(0) > len(start) / 4 > 4 * start[::2].count(0):
        return "utf-16-le"
    if start[::2].count(0) > len(start) / 4 > 4 * start[1::2].count(0):
        return "utf-16-be"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise ValueError(f"{path} is not a text table or an .xlsx workbook. Save it as CSV.")
    if data.isascii():
        return "utf-8"
    text = data.decode("utf-8", "ignore")
    bad_bytes = len(data) - len(text.encode())
    if bad_bytes <= len(text) - len(text.encode("ascii", "ignore")):
        return "utf-8"  # or mostly so, and then the stray byte is the thing to report
    encoding = _code_page(data, names)
    messages.warn(
        f"{path} is not UTF-8, so it was read as {encoding}. Numbers are unaffected; "
        "if letters come out wrong, pass --encoding."
    )
    return encoding


def _code_page(data: bytes, names: Sequence[str]) -> str:
    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 100, 0) if first else 0
    # Digits and separators would drown the few words that tell code pages apart.
    words = re.findall(rb"[A-Za-z\x80-\xff][@-~\x80-\xff]*", data[start : start + _SAMPLE_BYTES])
    sample = b" ".join(word for word in words[: -1 if start + _SAMPLE_BYTES < len(data) else None])
    telling = [name.casefold() for name in names if not name.isascii()]
    pages = [
        page
        for page in _CODE_PAGES
        if all(name in data[:_SAMPLE_BYTES].decode(page, "replace").casefold() for name in telling)
    ] or _CODE_PAGES
    matches = charset_normalizer.from_bytes(sample, cp_isolation=pages)
    best = matches.best()
    if best is None:
        return pages[0]
    # A few accents fit many pages equally well, and then the commonest page is the best bet.
    western = any("cp1252" in m.could_be_from_charset and m.chaos <= best.chaos for m in matches)
    return "cp1252" if western else best.encoding
