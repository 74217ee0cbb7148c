"""Read text as editors and spreadsheets save it."""

import codecs
import gzip
from pathlib import Path

_GZIP_MARK = b"\x1f\x8b"


def read_text(path: Path) -> str:
    """The file's text, with line feeds. Only comments and labels can hold bytes that are lost."""
    content = path.read_bytes()
    if content.startswith(_GZIP_MARK):
        content = gzip.decompress(content)
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    return "\n".join(text.splitlines())
