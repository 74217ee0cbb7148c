"""Files of bounded total size, which several processes may use at once.

They only save time, so a file that cannot be read or written is treated as absent.
"""

import contextlib
import os
import uuid
import zlib
from pathlib import Path

import platformdirs

_SUFFIX = ".jaxchol"  # no other file is ever removed


def usual_folder() -> Path | None:
    """jaxchol's part of the user's cache folder."""
    folder = platformdirs.user_cache_path("jaxchol", appauthor=False)
    return folder if folder.is_absolute() else None  # as it is not where there is no home


def read(folder: Path, key: str) -> bytes | None:
    path = _path(folder, key)
    try:
        with path.open("rb") as file:
            owner = os.fstat(file.fileno()).st_uid
            if hasattr(os, "getuid") and owner not in (0, os.getuid()):  # it holds code to run
                return None
            content = zlib.decompress(file.read())  # which has a checksum
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(folder: Path, key: str, content: bytes, most_bytes: int = 2**28) -> None:
    """Put a whole file in place in one step, then remove those unused for longest."""
    draft = _path(folder, uuid.uuid4().hex)
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            draft.touch(mode=0o600)
            draft.write_bytes(zlib.compress(content, 1))
            draft.replace(_path(folder, key))
        finally:
            draft.unlink(missing_ok=True)
        with os.scandir(folder) as entries:
            files = [(file.stat(), file) for file in entries if file.name.endswith(_SUFFIX)]
        total = 0
        for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
            total += status.st_size
            if total > most_bytes:
                Path(path).unlink(missing_ok=True)


def _path(folder: Path, key: str) -> Path:
    return folder / (key + _SUFFIX)
