"""Match the columns of tables by name."""

import warnings
from collections.abc import Hashable, Iterable

import numpy as np

from jaxchol._src.inputs.arrays import ArrayLike, Table, columns_of

Names = tuple[str, ...]  # empty where columns have no names


def names_of(table: ArrayLike) -> Names:
    """The labels of a table's columns, or the name of a series, as text, if they are distinct."""
    if hasattr(table, "indexes") and hasattr(table, "dims") and getattr(table, "ndim", 0) == 2:
        return _as_names(table.indexes.get(table.dims[1], ()))  # of an xarray DataArray
    if hasattr(table, "column_names") and not hasattr(table, "iloc"):  # Arrow's
        return _as_names(table.column_names)
    return _as_names(getattr(table, "columns", [getattr(table, "name", None)]))


def _as_names(labels: Iterable[object]) -> Names:
    labels = list(labels)
    if not all(label is not None and isinstance(label, Hashable) for label in labels):
        return ()
    names = tuple(map(_as_text, labels))
    return names if len(set(names)) == len(names) and any(names) else ()


def _as_text(label: object) -> str:
    if isinstance(label, tuple):  # of a MultiIndex, which pads short labels with ""
        parts = [text for text in map(_as_text, label) if text]
        return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return str(label)


def are_default(names: Names) -> bool:
    """Whether they count from 0, as pandas labels columns that were given no names."""
    return names == tuple(map(str, range(len(names))))


def aligned(argument: str, table: ArrayLike, names: Names) -> ArrayLike:
    """The columns of `table` that have these names, in their order."""
    if len(names) > 1 and getattr(table, "ndim", None) == 1:
        return _aligned_row(table, names)
    labels = names_of(table)
    if not names or not labels or labels == names or (are_default(names) and are_default(labels)):
        return table
    if set(names) <= set(labels):
        columns = dict(zip(labels, columns_of(table), strict=True))
        return Table(names, [columns[name] for name in names])
    problem = f"{argument} has the columns {list(labels)}, but the data have {list(names)}."
    is_misplaced = any(name in names and names.index(name) != i for i, name in enumerate(labels))
    are_chosen = not (are_default(names) or are_default(labels))
    if is_misplaced and are_chosen:
        raise ValueError(f"{problem} Rename them, or pass an array to match by position.")
    if len(labels) == len(names) and (is_misplaced or are_chosen):
        warnings.warn(f"{problem} They are matched by position.", stacklevel=4)
    return table


def _aligned_row(row: ArrayLike, names: Names) -> ArrayLike:
    """One row of a data frame is a series, whose index has the columns' labels."""
    labels = _as_names(row.index) if hasattr(row, "iloc") and len(row) == len(names) else ()
    return row.iloc[[labels.index(name) for name in names]] if set(labels) == set(names) else row
