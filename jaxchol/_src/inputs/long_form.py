"""Between a table with a column for each output, and rows that number their output."""

from typing import NamedTuple

import jax
import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, as_array, as_numbers


class LongForm(NamedTuple):
    """The result of `long_form`: a row for each cell of the table that holds a value.

    Attributes:
        x: The cell's site and then its column's number, shape (R, D + 1).
        y: The cell's value, shape (R,).
        rows: The cell's row in the table, shape (R,), as in `covariates[rows]`.
        shape: Of the table.
    """

    x: np.ndarray
    y: np.ndarray
    rows: np.ndarray
    shape: tuple[int, int]

    def wide(self, values: ArrayLike) -> np.ndarray:
        """Values (R, ...) in the table's shape, followed by any further axes. Gaps are NaN."""
        values = as_numbers(values)
        if values.shape[:1] != self.y.shape:
            raise ValueError(f"values must have {len(self.y)} rows, but has shape {values.shape}.")
        table = np.full(self.shape + values.shape[1:], np.nan)
        table[self.rows, self.x[:, -1].astype(int)] = values
        return table


def long_form(x: ArrayLike, table: ArrayLike | int, gradients: ArrayLike | None = None) -> LongForm:
    """Rows for `Coregional` or `Derivatives`, from a table with NaN for its gaps.

    Args:
        x: The sites, shape (N, D) or (N,).
        table: A column for each output, shape (N, outputs). For targets, their number of outputs.
        gradients: Shape (N, D), beside a `table` of values (N,). They become its further columns.

    >>> rows = jc.long_form([10.0, 20.0], [[1.0, np.nan], [3.0, 4.0]])
    >>> rows.x.tolist(), rows.y.tolist()
    ([[10.0, 0.0], [20.0, 0.0], [20.0, 1.0]], [1.0, 3.0, 4.0])
    >>> rows.wide(2 * rows.y).tolist()
    [[2.0, nan], [6.0, 8.0]]
    """
    with jax.enable_x64(True):
        sites = checks.points("x", x)
    if not isinstance(table, list | tuple) and np.ndim(table) == 0:
        table = np.zeros((len(sites), checks.count("table", table, least=1)))
    cells = _cells("table", table, len(sites))
    if gradients is not None:
        slopes = _cells("gradients", gradients, len(sites))
        if cells.shape[1] != 1 or slopes.shape != sites.shape:
            raise ValueError(
                f"gradients must have the shape of x, {sites.shape}, and the table one column. "
                f"They have the shapes {slopes.shape} and {cells.shape}."
            )
        cells = np.hstack([cells, slopes])
    rows, columns = np.nonzero(~np.isnan(cells))
    points = np.column_stack([sites[rows], columns.astype(sites.dtype)])
    return LongForm(points, cells[rows, columns], rows, cells.shape)


def _cells(name: str, table: ArrayLike, n: int) -> np.ndarray:
    try:
        cells = as_array(table)
        cells = as_numbers(cells.astype(object) if cells.dtype.kind in "US" else cells)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, with NaN for gaps ({error}).") from None
    with jax.enable_x64(True):
        checks.per_row(name, np.where(np.isnan(cells), 0, cells), n)
    return cells.reshape(n, -1).astype(float)
