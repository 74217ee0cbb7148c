"""Write results so that nothing is lost: not an input, an earlier output or a cell's text."""

import contextlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

_IMAGE_SUFFIXES = (".png", ".pdf", ".svg")
_FORMULA_START = re.compile(r"[-=+@\uff1d]")
_SIGNED_NUMBER = re.compile(r"[-+]([.,]?\d[\d.,'\s]*([eE][-+]?\d+)?)?")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before the work, outputs that could not be written or would replace an input."""
    taken = [(path, "an input") for path in inputs if path]
    for output in filter(None, outputs):
        if _is_stream(output):
            continue
        for path, role in taken:
            if _same_file(output, path):
                raise ValueError(f"{output} is also {role}. Write to another file.")
        folder = Path(os.path.realpath(output)).parent
        if output.is_dir():
            raise ValueError(f"{output} is a folder. Name a file in it.")
        if not folder.is_dir():
            raise ValueError(f"cannot write {output}: there is no folder {folder}.")
        if not os.access(folder, os.W_OK) or (output.exists() and not os.access(output, os.W_OK)):
            raise ValueError(f"cannot write {output}: permission denied.")
        taken.append((output, "another output"))


def check_image(path: Path | None) -> None:
    if path and path.suffix.lower() not in _IMAGE_SUFFIXES:
        raise ValueError(f"{path} must end in one of {', '.join(_IMAGE_SUFFIXES)}.")


def check_table(path: Path | None) -> None:
    if path and path.suffix.lower() in (".xlsx", ".xls", ".ods", ".npz", *_IMAGE_SUFFIXES):
        raise ValueError(f"-o writes CSV, which {path} would hide. Name it .csv or .csv.gz.")


def _same_file(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def _is_stream(path: Path) -> bool:
    """A pipe or a device such as /dev/null, which is written to and never replaced."""
    return path.exists() and not path.is_file() and not path.is_dir()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write, which takes the place of `path` only if the block ends well."""
    target = None if _is_stream(path) else Path(os.path.realpath(path))
    with tempfile.TemporaryDirectory(prefix=".jaxchol-", dir=target and target.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        with draft.open("r+b") as file:
            if target is None:
                with path.open("wb") as stream:
                    shutil.copyfileobj(file, stream)
                return
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def write_csv(path: Path | None, names: Sequence[str], columns: pd.DataFrame) -> None:
    """UTF-8 with commas and decimal points, gzipped if `path` says so; printed without a path."""
    safe = columns.apply(lambda column: column.map(_inert) if column.dtype == object else column)
    safe.to_csv(
        path or sys.stdout,
        header=[_inert(name) for name in names],
        index=False,
        lineterminator="\n",
        compression="gzip" if path and path.suffix.lower() == ".gz" else None,
    )


def _inert(cell: object) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe; -3.5 is left a number."""
    text = str(cell).strip()
    if _FORMULA_START.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        return "'" + text
    return text
