"""The columns of a table, and the labels in them."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, as_array, columns_of, is_gap
from jaxchol._src.inputs.names import Names, are_default

Label = str | int | float | bool
Levels = tuple[Label, ...]


def column_title(names: Names, position: int) -> str:
    return f"column {position if are_default(names) else repr(names[position])}"


def table_columns(argument: str, table: ArrayLike, n: int | None = None) -> list[ArrayLike]:
    """The columns of a table of n rows. A vector is one column."""
    if isinstance(table, jax.core.Tracer):
        array = checks.floats(argument, table)
        shape, columns = array.shape, list(array.T) if array.ndim == 2 else [array]
    elif columns := columns_of(table):
        shape = (len(columns[0]), len(columns))
    else:
        try:
            shape = jnp.asarray(table).shape if checks.is_traced(table) else as_array(table).shape
        except ValueError:
            raise ValueError(f"{argument} must be rectangular. Give its rows one length.") from None
        columns = [table]
    checks.one_row_a_point(argument, shape, (*shape, 1)[0] if n is None else n)
    return columns


def labels_of(argument: str, title: str, column: ArrayLike) -> list[Label]:
    """That of each row. Blank text is a gap, and so is the "nan" that NumPy makes of one."""
    array = as_array(column)
    cells = list(array) if array.dtype.kind in "Mm" else array.tolist()
    labels = {cell: as_label(cell) for cell in dict.fromkeys(cells)}
    for cell, label in labels.items():
        if is_gap(cell) or str(label).strip() in ("", "nan"):
            row = next(i for i, other in enumerate(cells) if other is cell)
            raise ValueError(
                f"{argument} has a missing label in {title}: row {row} is {cell!r}. "
                "Drop such rows, or give them a label of their own."
            )
    return [labels[cell] for cell in cells]


def as_label(cell: object) -> Label:
    """What JSON can hold. Anything else, such as an interval or a date, is known by its text."""
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, unit="auto"))
    if isinstance(cell, np.timedelta64):
        return str(cell.astype("m8[us]").item())
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return str.__str__(cell)  # an enumeration's value
    return cell if isinstance(cell, int | float) and math.isfinite(cell) else str(cell)
