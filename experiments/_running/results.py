"""results.csv, saved after every row."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments._running.base import Row, Stop
from experiments._running.text import read_text


class Results:
    """The rows so far, by the text of their `case` column."""

    def __init__(self, path: Path) -> None:
        self._path = path
        reader = csv.DictReader(io.StringIO(read_text(path) if path.exists() else ""))
        if reader.fieldnames and not {"case", "status"} <= set(reader.fieldnames):
            raise Stop(f"{path} has lost its columns case and status. Pass --restart.")
        self._rows: dict[str, Row] = {row["case"]: row for row in reader if any(row.values())}

    def cases(self) -> list[str]:
        return list(self._rows)

    def add(self, case: str, row: Row) -> None:
        self._rows[case] = {name: _cell(value) for name, value in row.items()} | {"case": case}
        self.save(pd.DataFrame(list(self._rows.values()), dtype=object))

    def save(self, table: pd.DataFrame) -> None:
        last = ["status", "case"]
        write_whole(self._path, table[[*table.columns.drop(last), *last]].to_csv(index=False))

    def table(self) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(read_text(self._path)))


def write_whole(path: Path, text: str) -> None:
    """Replace the file in one step, so that an interruption never leaves half of it."""
    draft = path.with_suffix(".part")
    draft.write_text(text, encoding="utf-8", newline="")
    draft.replace(path)


def _cell(value: Any) -> Any:
    plain = np.asarray(value).tolist()
    return " ".join(f"{entry:.8g}" for entry in plain) if isinstance(plain, list) else plain


def numbers_in(cell: Any) -> np.ndarray:
    """The array that a cell of the table holds."""
    return np.array([] if pd.isna(cell) else str(cell).split(), float)
