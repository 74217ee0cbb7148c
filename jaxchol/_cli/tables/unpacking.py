"""From a path to the bytes of its files, through any compression and within the size limit."""

import bz2
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxchol._cli import limits

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    rb"\x1f\x8b": lambda: zlib.decompressobj(wbits=31),
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.BZ2Decompressor,
    rb"\xfd7zXZ\x00": lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ),
}
# zipfile raises a RuntimeError for a password, and for a method that it lacks.
_DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# A folder's entry, or what a file manager adds beside a file.
_LITTER = re.compile(r"(^|/)(\._[^/]*|\.DS_Store|Thumbs\.db|)$")
_NOT_PADDING = re.compile(rb"[^\0]")
_BLOCK_BYTES = 2**14  # small, since each stream's end copies the rest of its block
_MOST_LAYERS = 3


class Source(NamedTuple):
    path: Path
    files: dict[str, bytes]  # by name: one for text, and several for a workbook or a shapefile


def parts(path: Path) -> list[Path]:
    """The files that hold its data. SQLite keeps a GeoPackage's latest edits in a log."""
    others = [Path(f"{path}-wal")]
    if path.suffix.lower() in _SHAPEFILE_PARTS:
        others = [path.with_suffix(s) for part in _SHAPEFILE_PARTS for s in (part, part.upper())]
    return [path, *filter(Path.is_file, others)]


def unpacked(path: Path) -> Source:
    files: dict[str, bytes] = {}
    for part in parts(path):
        with part.open("rb") as file:
            files[part.stem + part.suffix.lower()] = file.read(limits.UNPACKED_BYTES + 1)
        _refuse_size(path, sum(map(len, files.values())))
    try:
        for _ in range(_MOST_LAYERS):
            if len(files) == 1:
                files = _inside(path, *files.popitem())
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged or locked ({error}). Copy it again.") from None
    return Source(path, files)


def _refuse_size(path: Path, size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {limits.UNPACKED_BYTES:,} bytes once unpacked. "
            "Drop unused columns, or split it."
        )


def _inside(path: Path, name: str, data: bytes) -> dict[str, bytes]:
    """The files that the data hold if they are packed, or else the data."""
    for magic, decompressor in _DECOMPRESSORS.items():
        if re.match(magic, data):
            return {Path(name).stem: _all_streams(path, data, decompressor)}
    if not data.startswith(b"PK\x03\x04"):
        return {name: data}
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = archive.infolist()
    _refuse_size(path, sum(member.file_size for member in members))
    # zipfile would read only the last of several joined zips, or of several files of one name.
    if len({m.filename for m in members}) < len(members) or all(m.header_offset for m in members):
        raise zipfile.BadZipFile("it is several zip files joined together")
    return {name: archive.read(name) for name in archive.namelist() if not _LITTER.search(name)}


def _all_streams(path: Path, data: bytes, new_decompressor: Callable[[], Any]) -> bytes:
    """`bz2.open` and `lzma.open`, and so pandas and fsspec, lose rows without a word.

    They stop at padding between streams, and at a damaged later stream.
    """
    result, position = io.BytesIO(), 0
    while start := _NOT_PADDING.search(data, position):
        decompressor, position = new_decompressor(), start.start()
        while not decompressor.eof:
            if not (block := data[position : position + _BLOCK_BYTES]):
                raise EOFError("it ends within a stream")
            result.write(decompressor.decompress(block, limits.UNPACKED_BYTES + 1 - result.tell()))
            _refuse_size(path, result.tell())
            position += len(block) - len(decompressor.unused_data)
    return result.getvalue()
