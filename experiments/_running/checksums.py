"""Which data and which code a run's rows came from."""

import hashlib
import os
from pathlib import Path

import jaxchol as jc

_data: set[Path] = set()
_sources: set[Path] = set()


def note_data(path: Path) -> None:
    _data.add(path)


def note_source(path: Path) -> None:
    _sources.add(path)


def forget() -> None:
    _data.clear()
    _sources.clear()


def of_data(folder: Path) -> dict[str, str]:
    """The SHA-256 of each file that was read, by its name within the data folder."""
    names = {Path(os.path.relpath(path, folder)).as_posix(): path for path in sorted(_data)}
    return {name: _digest([path]) for name, path in names.items()}


def of_code() -> str:
    """One for the source of the library, the experiments and the user's modules."""
    folders = Path(jc.__file__).parent, Path(__file__).parents[1]
    return _digest([path for f in folders for path in sorted(f.rglob("*.py"))] + sorted(_sources))


def _digest(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()
