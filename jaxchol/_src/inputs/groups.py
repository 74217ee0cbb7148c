"""From the labels of groups to the numbers of their levels."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, holds
from jaxchol._src.inputs.labels import Label, Levels, column_title, labels_of, table_columns
from jaxchol._src.inputs.names import Names, aligned, are_default, names_of

MOST_LEVELS = 5000  # in all: their dense matrix then takes 200 MB, and seconds to factor


class Encoded(NamedTuple):
    """Some rows of checked groups, as an argument. A fit to them keeps the levels of all rows."""

    grouping: "Grouping"
    codes: np.ndarray


@dataclasses.dataclass(frozen=True)
class Grouping:
    """The levels of g grouping factors, which are numbered from 0 to q - 1 through all of them.

    >>> grouping = Grouping.of([["b", 7], ["a", 7], ["b", 3]])
    >>> grouping.levels
    (('a', 'b'), (3, 7))
    >>> grouping.encode([["b", 3], ["c", 7]], 2).tolist()
    [[1, 2], [-1, 3]]
    """

    names: Names = ()  # of the table's columns, or empty
    levels: tuple[Levels, ...] = ()

    @classmethod
    def of(cls, table: ArrayLike | None) -> "Grouping":
        if table is None:
            return cls()
        if isinstance(table, Encoded):
            return table.grouping
        count, name = len(table_columns("groups", table)), getattr(table, "name", None)
        names = names_of(table) or ((name,) if isinstance(name, str) else ())
        return cls(names if len(names) == count else (), ((),) * count).extended(table)

    @property
    def sizes(self) -> list[int]:
        return [len(levels) for levels in self.levels]

    @property
    def factors(self) -> np.ndarray:
        """The factor of each level, shape (q,)."""
        return np.repeat(np.arange(len(self.levels), dtype=np.int32), self.sizes)

    @property
    def titles(self) -> Names:
        return tuple(map(str, range(len(self.levels)))) if are_default(self.names) else self.names

    def extended(self, table: ArrayLike) -> Self:
        """With the table's new levels, sorted, after each factor's old ones."""
        levels = []
        for i, (old, column) in enumerate(zip(self.levels, self._columns(table), strict=True)):
            new = set(self._labels(i, column)).difference(old)
            levels.append((*old, *sorted(new, key=lambda label: (isinstance(label, str), label))))
        if (count := sum(map(len, levels))) > MOST_LEVELS:
            raise ValueError(
                f"groups has {count:,} levels in all, and the limit is {MOST_LEVELS:,}. Merge rare "
                "levels. A level for each site is better fitted as a further term of the kernel, "
                "with a very short range."
            )
        return dataclasses.replace(self, levels=tuple(levels))

    def only(self, numbers: np.ndarray) -> Self:
        """With these of its levels, which are in rising order."""
        every = [level for levels in self.levels for level in levels]
        kept = (numbers[self.factors[numbers] == i] for i in range(len(self.levels)))
        return dataclasses.replace(self, levels=tuple(tuple(every[n] for n in own) for own in kept))

    def encode(self, table: ArrayLike | None, n: int) -> ArrayLike:
        """The rows' levels (n, g). In a column, each new label gets a negative number of its own.

        Without a table, every row is of a new level. Traced new labels all get -1.
        """
        if isinstance(table, Encoded):
            return table.codes
        if table is None:
            return np.broadcast_to(~np.arange(n, dtype=np.int32)[:, None], (n, len(self.levels)))
        columns, starts = self._columns(table, n), np.cumsum([0, *self.sizes]).tolist()
        codes = [self._codes(i, column, starts[i]) for i, column in enumerate(columns)]
        return (jnp if checks.is_traced(codes) else np).stack(codes, axis=1)

    def _columns(self, table: ArrayLike, n: int | None = None) -> list[ArrayLike]:
        is_table = np.ndim(table) > 1 if hasattr(table, "ndim") else False
        columns = table_columns("groups", aligned("groups", table, self.names * is_table), n)
        if len(columns) != len(self.levels):
            raise ValueError(
                f"groups has {len(columns)} columns, but the model was fitted with "
                f"{len(self.levels)}. Pass the same factors, or leave groups out."
            )
        return columns

    def _labels(self, i: int, column: ArrayLike) -> list[Label]:
        labels, title = labels_of("groups", column_title(self.names, i), column), self.titles[i]
        if self.levels[i] and holds(labels, str) != holds(self.levels[i], str):
            known = set(self.levels[i])
            if known.isdisjoint(labels) and not set(map(str, known)).isdisjoint(map(str, labels)):
                raise ValueError(
                    f"groups has labels such as {labels[0]!r} for factor {title}, but the fit had "
                    f"{self.levels[i][0]!r}. Convert them, or no level will be recognised."
                )
        return labels

    def _codes(self, i: int, column: ArrayLike, start: int) -> ArrayLike:
        if checks.is_traced(column):
            return self._traced_codes(i, column, start)
        labels = self._labels(i, column)
        codes = {level: start + place for place, level in enumerate(self.levels[i])}
        new = [label for label in dict.fromkeys(labels) if label not in codes]
        codes |= {label: ~place for place, label in enumerate(new)}
        return np.array([codes[label] for label in labels], np.int32)

    def _traced_codes(self, i: int, column: ArrayLike, start: int) -> jax.Array:
        if holds(self.levels[i], str):
            raise ValueError(
                f"groups is traced, but its levels are text, such as {self.levels[i][0]!r}. Keep "
                "it out of the traced arguments, or fit with numbers for its labels."
            )
        levels = np.array([self.levels[i]], float)
        matches = checks.floats("groups", column, np.float64)[:, None] == levels
        return jnp.where(matches.any(axis=1), start + matches.argmax(axis=1), -1).astype(np.int32)
