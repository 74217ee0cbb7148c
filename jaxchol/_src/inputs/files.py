"""Write a file so that a failure, a full disk or Ctrl-C leaves the earlier one whole."""

import contextlib
import errno
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path


def is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor such as /dev/stdout: added to, and never replaced."""
    is_special = not (path.is_file() or path.is_dir())
    return path.exists() and (_descriptor(path) is not None or is_special)


def _descriptor(path: Path) -> int | None:
    """The number of the descriptor that an existing path leads to, whatever file that has."""
    if path.parent.resolve() == Path("/dev/fd").resolve():
        return int(path.name)
    return _descriptor(path.parent / path.readlink()) if path.is_symlink() else None


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only if the block ends well.

    The draft has the same name, in a folder of its own. Readers see the old file or the whole new
    one, even after a crash, except where the file cannot be renamed over and is written in place.
    """
    path, target = Path(path), Path(os.path.realpath(path))
    is_beside = not is_stream(path) and (os.access(target.parent, os.W_OK) or not target.exists())
    # A folder from `tempfile` is private, and on Windows its files stay so after they are moved.
    folder = Path(target.parent if is_beside else tempfile.gettempdir(), f".jaxchol-{uuid.uuid4()}")
    with errors_naming(path):
        folder.mkdir(0o777 if is_beside else 0o700)
        try:
            yield (draft := folder / path.name)
            if is_stream(path):
                _append(draft, path)
            else:
                _put_in_place(draft, target)
        finally:
            shutil.rmtree(folder)


@contextlib.contextmanager
def errors_naming(name: str | Path) -> Iterator[None]:
    """A failed write names no file, and a draft's name would mean nothing to the user."""
    try:
        yield
    except OSError as error:
        if error.errno is None or (error.filename and ".jaxchol-" not in str(error.filename)):
            raise
        raise OSError(error.errno, error.strerror, str(name)) from error


def _append(draft: Path, path: Path) -> None:
    sys.stdout.flush()
    number = _descriptor(path)  # opening it by name would not move the shell's place in the file
    with draft.open("rb") as source, open(path if number is None else os.dup(number), "wb") as sink:
        shutil.copyfileobj(source, sink)


def _put_in_place(draft: Path, target: Path) -> None:
    with draft.open("r+b") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    try:
        os.replace(draft, target)
    except OSError as error:
        # A file that is mounted by itself, or lies in a closed folder, can only be written to.
        if error.errno not in (errno.EBUSY, errno.EXDEV, errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        earlier = target.read_bytes()
        try:
            shutil.copyfile(draft, target)
        except BaseException:
            draft.unlink()  # which makes room
            target.write_bytes(earlier)
            raise
