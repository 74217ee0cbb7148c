"""One .npz file of a JSON header and arrays, written atomically and read without pickle."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jaxchol._src.inputs import files

PathLike = str | os.PathLike[str]
Json = Any  # what `json` reads and writes; a reader checks what it takes from it

FORMAT_VERSION = 5  # raise it only when an older release would misread the file
_VERSION_KEY, _HEADER_KEY = "jaxchol_format", "header"
_ZIP_SIGNATURE = b"PK\x03\x04"
_DECODING_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def write(path: PathLike, header: Mapping[str, Json], arrays: Mapping[str, np.ndarray]) -> None:
    """Readers see the old file or the whole new one, even after a crash."""
    if Path(path).exists() and not Path(path).is_file():
        raise ValueError(f"{path} exists and is not an ordinary file. Name a file to write.")
    text = np.frombuffer(json.dumps(header).encode(), np.uint8)
    entries: dict = {_VERSION_KEY: np.int64(FORMAT_VERSION), _HEADER_KEY: text, **arrays}
    with files.replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, **entries)


def read(path: PathLike) -> tuple[dict[str, Json], dict[str, np.ndarray]]:
    foreign = ValueError(f"{path} is not a jaxchol model. Pass a file that Model.save wrote.")
    with open(path, "rb") as file:
        if not _ZIP_SIGNATURE.startswith(file.read(len(_ZIP_SIGNATURE))):
            raise foreign
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                _verify(file)
                version = int(archive[_VERSION_KEY]) if _VERSION_KEY in archive else None
                if version is not None and version <= FORMAT_VERSION:
                    arrays = dict(archive)
                    return json.loads(bytes(arrays.pop(_HEADER_KEY))), arrays
        except (*_DECODING_ERRORS, KeyError, TypeError) as error:
            raise damaged(path, error) from error
    if version is None:
        raise foreign
    raise ValueError(
        f"{path} is from a newer jaxchol: it has format {version}, and this release reads up to "
        f"format {FORMAT_VERSION}. Upgrade jaxchol."
    )


def _verify(file: BinaryIO) -> None:
    """Read every entry to its end. NumPy stops where a header says, short of the checksum."""
    with zipfile.ZipFile(file) as archive:
        # No comment is written, and a damaged length of one would hide the next entries.
        if any(entry.comment for entry in archive.infolist()):
            raise zipfile.BadZipFile("its directory is broken")
        if name := archive.testzip():
            raise zipfile.BadZipFile(f"the checksum of {name} is wrong")


def damaged(path: PathLike, cause: object) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({cause}). Copy it or save it again.")
