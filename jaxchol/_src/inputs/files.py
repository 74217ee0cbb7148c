"""Write a file so that a failure, a full disk or Ctrl-C leaves the earlier one whole."""

import contextlib
import errno
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# A file that is mounted by itself, as in a container, or whose folder is closed to this user, can
# be written to but not replaced.
_CANNOT_RENAME = (errno.EBUSY, errno.EXDEV, errno.EACCES, errno.EPERM, errno.EROFS)
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(\d+)(?:/task/\d+)?)/fd/(\d+)")
_MOST_LINKS = 40  # as in Linux


def is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor such as /dev/stdout: added to, and never replaced."""
    return bool(_descriptor(path)) or (path.exists() and not path.is_file() and not path.is_dir())


def _descriptor(path: Path) -> re.Match[str] | None:
    """The process and number of the descriptor that the path leads to, whatever file that has."""
    for _ in range(_MOST_LINKS):
        path = Path(os.path.realpath(path.parent), path.name)
        if (match := _DESCRIPTOR.fullmatch(str(path))) or not path.is_symlink():
            return match
        path = path.parent / path.readlink()
    return None


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only if the block ends well.

    The draft has the same name, in a folder of its own. Readers see the old file or the whole new
    one, even after a crash, except where the file cannot be renamed over and is written in place.
    """
    path = Path(path)
    target = None if is_stream(path) else Path(os.path.realpath(path))
    with errors_naming(path), _scratch_folder(target) as folder:
        draft = Path(folder, path.name)
        yield draft
        if target is None:
            with draft.open("rb") as source, _opened_stream(path) as stream:
                shutil.copyfileobj(source, stream)
        else:
            _put_in_place(draft, target)


@contextlib.contextmanager
def errors_naming(name: str | Path) -> Iterator[None]:
    """A failed write names no file, and a draft's name would mean nothing to the user."""
    try:
        yield
    except OSError as error:
        if error.errno is None or (error.filename and ".jaxchol-" not in str(error.filename)):
            raise
        raise OSError(error.errno, error.strerror, str(name)) from error


def _scratch_folder(target: Path | None) -> tempfile.TemporaryDirectory[str]:
    """Beside the target if possible, since a rename stays within one file system."""
    try:
        return tempfile.TemporaryDirectory(prefix=".jaxchol-", dir=target and target.parent)
    except OSError as error:
        if target is None or error.errno not in _CANNOT_RENAME or not target.is_file():
            raise
    return tempfile.TemporaryDirectory(prefix=".jaxchol-")


def _opened_stream(path: Path) -> BinaryIO:
    descriptor = _descriptor(path)
    if descriptor is None:
        return path.open("wb")
    if descriptor[1] and int(descriptor[1]) != os.getpid():
        return path.open("ab")
    sys.stdout.flush()
    # Opening it by name would start again at the file's beginning.
    return open(int(descriptor[2]), "wb", closefd=False)


def _put_in_place(draft: Path, target: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    try:
        os.replace(draft, target)
    except OSError as error:
        if error.errno not in _CANNOT_RENAME or not target.is_file():
            raise
        backup = draft.with_name("backup" if draft.name != "backup" else "old")
        shutil.copyfile(target, backup)
        try:
            _overwrite(target, draft)
        except BaseException:
            _overwrite(target, backup)
            raise


def _overwrite(target: Path, source: Path) -> None:
    """Cut only at the end, so that the space of the old contents stays free for their return."""
    with source.open("rb") as contents, target.open("r+b") as file:
        shutil.copyfileobj(contents, file)
        file.truncate()
        os.fsync(file.fileno())
