"""From the labels of groups to the numbers of their levels."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs import checks, labels
from jaxchol._src.inputs.arrays import ArrayLike
from jaxchol._src.inputs.labels import Levels, column_title, table_columns
from jaxchol._src.inputs.names import Names, are_default, names_of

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
        count, names = len(table_columns("groups", table)), names_of(table)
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
        """With the table's new levels after each factor's old ones."""
        levels = [
            labels.with_new_levels("groups", column_title(self.names, i), self.levels[i], column)
            for i, column in enumerate(self._columns(table))
        ]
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
        is_table = len(getattr(table, "shape", ())) > 1
        return labels.fitted_columns("groups", table, self.names * is_table, len(self.levels), n)

    def _codes(self, i: int, column: ArrayLike, start: int) -> ArrayLike:
        places = labels.places_of("groups", column_title(self.names, i), self.levels[i], column)
        return places + np.int32(start) * (places >= 0)
