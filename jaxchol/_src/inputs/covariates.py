"""From covariates, whose columns hold numbers or labels, to the columns of a design."""

import dataclasses
import warnings
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs import checks, labels
from jaxchol._src.inputs.arrays import ArrayLike, as_array, holds
from jaxchol._src.inputs.labels import Label, Levels
from jaxchol._src.inputs.names import Names, are_default, names_of

_MOST_LISTED = 10  # levels in a message
_FEW_LEVELS = 100  # more need two rows each, and indicators that fit in _MOST_CELLS
_MOST_CELLS = 10**7
_MAKE_CATEGORICAL = "If they are labels of classes, make the column a pandas.Categorical."


@dataclasses.dataclass(frozen=True)
class Coding:
    """How the covariates of a fit became numbers, so that those of any other rows can too.

    A column of numbers is one column of the design. A categorical or text column is an indicator
    for each of its levels but the first.

    Attributes:
        names: Of the table's columns, or empty.
        levels: For each column, those that occur in the fit, or None if it holds numbers.

    >>> rows = [[1.5, "sand"], [2.0, "clay"], [0.5, "peat"]]
    >>> coding = Coding.of(rows)
    >>> coding.levels
    (None, ('clay', 'peat', 'sand'))
    >>> coding.encode([[3.0, "peat"]], 1).tolist()
    [[3.0, 1.0, 0.0]]
    """

    names: Names = ()
    levels: tuple[Levels | None, ...] = ()

    @classmethod
    def of(cls, table: ArrayLike | None) -> Self:
        """Learn it from a fit's covariates. Categories keep their order, and text is sorted."""
        if table is None:
            return cls()
        columns, names = labels.table_columns("covariates", table), names_of(table)
        names = names if len(names) == len(columns) else ()
        titles = (labels.column_title(names, i) for i in range(len(columns)))
        return cls(names, tuple(map(_levels, titles, columns)))

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each column of the design, such as "depth" or "soil[clay]"."""
        names: list[str] = []
        for i, levels in enumerate(self.levels):
            name = f"covariate {i}" if are_default(self.names) else self.names[i]
            names += [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        return tuple(names)

    def encode(self, table: ArrayLike | None, n: int) -> ArrayLike:
        """The design's columns (n, q) at n rows. A traced label that is no level gives NaN."""
        columns = self._columns(table, n)
        parts = [np.zeros((n, 0))]
        for i, (column, levels) in enumerate(zip(columns, self.levels, strict=True)):
            title = labels.column_title(self.names, i)
            parts.append(_indicators(title, column, levels) if levels else _numbers(title, column))
        return (jnp if checks.is_traced(parts) else np).hstack(parts)

    def extended(self, table: ArrayLike | None) -> tuple[Self, np.ndarray]:
        """With the table's new levels after each column's old ones, and where those add columns.

        `numpy.insert(design, places, 0, axis=1)` recodes the design of the earlier rows.

        >>> coding, places = Coding.of([["a", 1], ["b", 2]]).extended([["c", 3]])
        >>> coding.levels, places.tolist()
        ((('a', 'b', 'c'), None), [1])
        """
        levels, places, end = [], [], 0
        for i, (column, old) in enumerate(zip(self._columns(table), self.levels, strict=True)):
            levels.append(old and _classes(labels.column_title(self.names, i), old, column))
            end += len(old) - 1 if old else 1
            places += [end] * (len(levels[i] or ()) - len(old or ()))
        return dataclasses.replace(self, levels=tuple(levels)), np.array(places, int)

    def _columns(self, table: ArrayLike | None, n: int | None = None) -> list[ArrayLike]:
        if table is not None:
            return labels.fitted_columns("covariates", table, self.names, len(self.levels), n)
        if self.levels:
            raise ValueError(
                f"covariates are missing: the model was fitted with {len(self.levels)}. "
                "Pass their values at the new points."
            )
        return []


def _levels(title: str, column: ArrayLike) -> Levels | None:
    if checks.is_traced(column):
        return None
    if labels.is_categorical(column):
        return _classes(title, (), column)
    cells = as_array(column)
    if cells.dtype.kind not in "OUST" or not holds(cells, (str, bytes)):
        return None
    distinct = list(dict.fromkeys(labels.labels_of("covariates", title, cells)))
    words = [label for label in distinct if not _is_numeral(label)]
    if not words:
        warnings.warn(
            f"covariates has numbers written as text in {title}, such as {distinct[0]!r}. They are "
            f"read as numbers, with one coefficient. {_MAKE_CATEGORICAL}",
            stacklevel=2,
        )
        return None
    if 2 * len(words) < len(distinct) or holds(distinct, (int, float)):
        raise ValueError(
            f"covariates has both numbers and text, such as {words[0]!r}, in {title}. If they are "
            f"measurements, drop or fill in the text. {_MAKE_CATEGORICAL}"
        )
    return _classes(title, (), cells)


def _classes(title: str, old: Levels, column: ArrayLike) -> Levels:
    levels, n = labels.with_new_levels("covariates", title, old, column), len(column)
    if len(levels) - len(old) > max(_FEW_LEVELS, min(n // 2, _MOST_CELLS // max(n, 1))):
        raise ValueError(
            f"covariates has {len(levels):,} levels in the {n:,} rows of {title}, such as "
            f"{levels[-1]!r}: too many for a coefficient each. Drop it if it is an identifier, "
            "convert it if it holds numbers or dates, or else pass it as groups."
        )
    return levels


def _is_numeral(label: Label) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


def _numbers(title: str, column: ArrayLike) -> ArrayLike:
    if not checks.is_traced(column):
        column = as_array(column)
        column = column.astype(object) if column.dtype.kind in "UST" else column
    try:
        return checks.per_row("covariates", column, len(column), np.float64, False)[:, None]
    except ValueError as error:
        raise ValueError(f"{error} This is in {title}.") from None


def _indicators(title: str, column: ArrayLike, levels: Levels) -> ArrayLike:
    codes = labels.places_of("covariates", title, levels, column)[:, None]
    indicators = (codes == np.arange(1, len(levels), dtype=np.int32)[None]).astype(float)
    if checks.is_traced(codes):
        return jnp.where(codes < 0, jnp.nan, indicators)
    if (codes < 0).any():
        row, cells = int(np.argmax(codes < 0)), labels.labels_of("covariates", title, column)
        listed = ", ".join(map(repr, levels[:_MOST_LISTED]))
        raise ValueError(
            f"covariates has the level {cells[row]!r} in {title}, row {row}, which did not occur "
            f"in the fit. Its levels are {listed}{' and more' * (len(levels) > _MOST_LISTED)}. "
            "Relabel or drop such rows, or fit with some of them."
        )
    return indicators
