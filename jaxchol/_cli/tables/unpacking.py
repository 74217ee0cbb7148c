"""From a file to its bytes, through any compression."""

import bz2
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any

from jaxchol._cli import limits
from jaxchol._cli.messages import first_few, quoted

_ZIP_MAGIC = b"PK\x03\x04"
_STREAMS: dict[str, tuple[bytes, Callable[[], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda: zlib.decompressobj(wbits=31)),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2Decompressor),
    "xz": (rb"\xfd7zXZ\x00", lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)),
}
_UNREAD = {
    "tar": rb"(?s).{257}ustar[ \x00]",
    "7z": rb"7z\xbc\xaf",
    "RAR": rb"Rar!\x1a",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BLOCK_BYTES = 2**24
_PACKED_BLOCK_BYTES = 2**14  # small, since each stream's end copies the rest of its block
_NOT_PADDING = re.compile(rb"[^\0]")
_MOST_LAYERS = 3


def refuse_size(path: Path, size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        raise ValueError(
            f"{path} holds more than the limit of {limits.UNPACKED_BYTES:,} bytes once unpacked. "
            "Drop unused columns, or split it."
        )


def is_zip(data: bytes) -> bool:
    """Of unpacked data, whether it is a workbook."""
    return data.startswith(_ZIP_MAGIC)


def unpacked(path: Path) -> bytes:
    refuse_size(path, path.stat().st_size)
    with path.open("rb") as file:
        data = _within_limit(path, file)
    for _ in range(_MOST_LAYERS + 1):
        inner = _from_zip(path, data) if is_zip(data) else _from_stream(path, data)
        if inner is None:
            return data
        data = inner
    raise ValueError(f"{path} is packed more than {_MOST_LAYERS} times over. Unpack it first.")


def _within_limit(path: Path, stream: Any) -> bytes:
    blocks, size = [], 0
    while block := stream.read(_BLOCK_BYTES):
        size += len(block)
        refuse_size(path, size)
        blocks.append(block)
    return b"".join(blocks)


def _from_stream(path: Path, data: bytes) -> bytes | None:
    for name, magic in _UNREAD.items():
        if re.match(magic, data):
            raise ValueError(f"{path} is packed with {name}. Unpack it first.")
    for name, (magic, decompressor) in _STREAMS.items():
        if re.match(magic, data):
            try:
                return _all_streams(path, data, decompressor)
            except _DAMAGE as error:
                raise ValueError(
                    f"{path} is a damaged {name} file ({error}). Copy it again."
                ) from None
    return None


def _all_streams(path: Path, data: bytes, new_decompressor: Callable[[], Any]) -> bytes:
    """`bz2.open` and `lzma.open` stop without a word at padding or at a damaged later stream."""
    blocks, size, position = [], 0, 0
    while start := _NOT_PADDING.search(data, position):
        decompressor, position = new_decompressor(), start.start()
        while not decompressor.eof:
            if not (packed := data[position : position + _PACKED_BLOCK_BYTES]):
                raise EOFError("it ends within a stream")
            blocks.append(decompressor.decompress(packed, limits.UNPACKED_BYTES + 1 - size))
            size += len(blocks[-1])
            refuse_size(path, size)
            position += len(packed) - len(decompressor.unused_data)
    return b"".join(blocks)


def _from_zip(path: Path, data: bytes) -> bytes | None:
    """The archive's one file, or None if it is a workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        refuse_size(path, sum(member.file_size for member in archive.infolist()))
        if min((member.header_offset for member in archive.infolist()), default=0):
            raise ValueError(
                f"{path} is several zip files joined together, or has lost a part of its "
                "directory. Zip the whole table again."
            )
        if "[Content_Types].xml" in archive.namelist():
            return None
        if {"mimetype", "content.xml"} <= set(archive.namelist()):
            raise ValueError(f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")
        names = [name for name in archive.namelist() if not _is_litter(name)]
        if len(names) != 1:
            listed = f": {first_few(map(quoted, names))}. Unpack the table first" * bool(names)
            raise ValueError(f"{path} is a zip of {len(names)} files, not of one{listed}.")
        return _within_limit(path, archive.open(names[0]))
    except RuntimeError:  # what zipfile raises for a password, and for a method that it lacks
        raise ValueError(
            f"{path} needs a password, or is zipped in an unusual way. Unpack it first."
        ) from None
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a whole .xlsx workbook or zip file ({error}). Copy it again."
        ) from None


def _is_litter(name: str) -> bool:
    """A folder's entry, or what a file manager adds beside a file."""
    own = PurePosixPath(name).name
    return name.endswith("/") or own.startswith("._") or own in (".DS_Store", "Thumbs.db")
