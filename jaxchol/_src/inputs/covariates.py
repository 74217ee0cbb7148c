"""From covariates, whose columns hold numbers or labels, to the columns of a design."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, as_array, holds
from jaxchol._src.inputs.labels import (
    Label,
    Levels,
    as_label,
    column_title,
    labels_of,
    table_columns,
)
from jaxchol._src.inputs.names import Names, aligned, are_default, names_of

_MOST_LISTED = 10  # levels in a message
_FEW_LEVELS = 100  # more, on fewer than two rows each, are not classes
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
        columns, names = table_columns("covariates", table), names_of(table)
        names = names if len(names) == len(columns) else ()
        return cls(names, tuple(_levels(column_title(names, i), c) for i, c in enumerate(columns)))

    @classmethod
    def numeric(cls, count: int, names: Sequence[str] = ()) -> Self:
        """Of `count` columns of numbers."""
        return cls(tuple(names) if len(names) == count else (), (None,) * count)

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each column of the design, such as "depth" or "soil[clay]"."""
        labels: list[str] = []
        for i, levels in enumerate(self.levels):
            name = f"covariate {i}" if are_default(self.names) else self.names[i]
            labels += [name] if levels is None else [f"{name}[{level}]" for level in levels[1:]]
        return tuple(labels)

    def encode(self, table: ArrayLike | None, n: int) -> ArrayLike:
        """The design's columns (n, q) at n rows. A traced label that is no level gives NaN."""
        count = len(self.levels)
        if table is None:
            if count:
                raise ValueError(
                    f"covariates are missing: the model was fitted with {count}. "
                    "Pass their values at the new points."
                )
            return np.zeros((n, 0))
        columns = table_columns("covariates", aligned("covariates", table, self.names), n)
        if len(columns) != count:
            raise ValueError(
                f"covariates has {len(columns)} columns, but the model was fitted with {count}. "
                "Pass the same covariates, measured at the new points."
            )
        parts = []
        for i, (column, levels) in enumerate(zip(columns, self.levels, strict=True)):
            title = column_title(self.names, i)
            parts.append(
                _numbers(title, column) if levels is None else _indicators(title, column, levels)
            )
        return (jnp if checks.is_traced(parts) else np).hstack(parts)


def _levels(title: str, column: ArrayLike) -> Levels | None:
    if checks.is_traced(column):
        return None
    if getattr(getattr(column, "dtype", None), "name", None) == "category":
        occurring = set(labels_of("covariates", title, column))
        order = map(as_label, as_array(column.dtype.categories))
        return tuple(dict.fromkeys(level for level in order if level in occurring))
    cells = as_array(column)
    if cells.dtype.kind not in "OUST" or not holds(cells, (str, bytes)):
        return None
    distinct = list(dict.fromkeys(labels_of("covariates", title, cells)))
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
    if len(distinct) > max(_FEW_LEVELS, len(cells) // 2):
        raise ValueError(
            f"covariates has {len(distinct)} different texts in the {len(cells)} rows of {title}, "
            f"such as {words[0]!r}. Drop it, or convert it to numbers. {_MAKE_CATEGORICAL}"
        )
    return tuple(sorted(distinct))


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
    if checks.is_traced(column):
        return _traced_indicators(title, column, levels)
    labels, places = (
        labels_of("covariates", title, column),
        {level: i for i, level in enumerate(levels)},
    )
    codes = np.array([places.get(label, -1) for label in labels], int)
    if (codes < 0).any():
        row = int(np.argmax(codes < 0))
        listed = ", ".join(map(repr, levels[:_MOST_LISTED]))
        raise ValueError(
            f"covariates has the level {labels[row]!r} in {title}, row {row}, which did not occur "
            f"in the fit. Its levels are {listed}{' and more' * (len(levels) > _MOST_LISTED)}. "
            "Relabel or drop such rows, or fit with some of them."
        )
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)


def _traced_indicators(title: str, column: ArrayLike, levels: Levels) -> jax.Array:
    if holds(levels, str):
        raise ValueError(
            f"covariates is traced, but the levels of {title} are text, such as {levels[0]!r}. "
            "Keep the table out of the traced arguments, or fit with numbers for its labels."
        )
    values = checks.floats("covariates", column, np.float64)
    matches = values[:, None] == np.array([levels], float)
    return jnp.where(matches.any(axis=1, keepdims=True), matches[:, 1:], jnp.nan).astype(float)
