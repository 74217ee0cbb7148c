"""Write results so that nothing is lost: not an input, an earlier output or a cell's text."""

import bz2
import contextlib
import gzip
import lzma
import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxchol._cli import messages
from jaxchol._cli.tables import unpacking
from jaxchol._src.inputs import files

_PACKERS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_ROWS_PER_WRITE = 2**16
# A spreadsheet set to another separator ignores the quotes, and starts a cell after any of these.
_BREAKS = ";\t\r\n"
_NEEDS_QUOTES = re.compile(f'[,"{_BREAKS}]')
_FORMULA = re.compile(rf'((?:^|[{_BREAKS}])(?:[^\S{_BREAKS}]|")*)([-=+@\uff1d][^{_BREAKS}]*)')
_SIGNED_NUMBER = re.compile(r"[-+]([.,]?\d[\d.,'\s]*([eE][-+]?\d+)?)?")


def check_outputs(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    """Refuse, before the work, outputs that could not be written or would replace an input."""
    taken = [(part, "an input") for path in inputs if path for part in unpacking.parts(path)]
    for output in filter(None, outputs):
        if files.is_stream(output) and not output.is_file():
            continue
        for path, role in taken:
            if _same_file(output, path):
                raise ValueError(f"{output} is also {role}. Write to another file.")
        taken.append((output, "another output"))
        if files.is_stream(output):  # a file that the shell has opened
            continue
        folder = Path(os.path.realpath(output)).parent
        if output.is_dir():
            raise ValueError(f"{output} is a folder. Name a file in it.")
        if not folder.is_dir():
            raise ValueError(f"cannot write {output}: there is no folder {folder}.")
        if not os.access(output if output.exists() else folder, os.W_OK):
            raise ValueError(f"cannot write {output}: permission denied.")


def is_standard_output(path: Path | None) -> bool:
    if path is None or not files.is_stream(path) or path.is_char_device():
        return False
    return os.path.samestat(path.stat(), os.fstat(1))


def _same_file(a: Path, b: Path) -> bool:
    if a.exists() and b.exists():
        return a.samefile(b)
    return os.path.realpath(a) == os.path.realpath(b)


def write_csv(path: Path | None, names: Sequence[str], columns: Sequence[np.ndarray]) -> None:
    """UTF-8 with commas and decimal points, packed if `path` says so; printed without a path.

    The csv module, and so pandas, cannot be told to quote a semicolon or a carriage return.
    """
    with files.errors_naming(path or "standard output"), contextlib.ExitStack() as stack:
        file = sys.stdout
        if path:
            opened = _PACKERS.get(path.suffix.lower(), open)
            draft = stack.enter_context(files.replacing(path))
            file = stack.enter_context(opened(draft, "wt", encoding="utf-8", newline=""))
        shown = messages.printable if file.isatty() else str
        file.write(shown(",".join(map(_as_text, names))) + "\n")
        for start in range(0, len(columns[0]), _ROWS_PER_WRITE):
            cells = [_spelled(column[start : start + _ROWS_PER_WRITE]) for column in columns]
            file.write(shown("".join(",".join(row) + "\n" for row in zip(*cells, strict=True))))
        sys.stdout.flush()


def _spelled(column: np.ndarray) -> list[str]:
    if column.dtype == float:
        return ["" if math.isnan(value) else repr(value) for value in column.tolist()]
    return list(map(_as_text, column.tolist()))


def _as_text(cell: object) -> str:
    """A cell that a spreadsheet neither splits nor runs."""
    text = _FORMULA.sub(_inert, str(cell).strip())
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _inert(formula: re.Match[str]) -> str:
    """What could start a formula gets an apostrophe; -3.5 is left a number."""
    return formula[0] if _SIGNED_NUMBER.fullmatch(formula[2]) else f"{formula[1]}'{formula[2]}"
