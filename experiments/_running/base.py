"""What an experiment is."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

Row = dict[str, Any]


class Bound(NamedTuple):
    wording: str
    holds: Callable[[Any], bool]


Count = Annotated[int, Bound("at least 1", lambda value: value >= 1)]
Natural = Annotated[int, Bound("at least 0", lambda value: value >= 0)]
Positive = Annotated[float, Bound("above 0", lambda value: value > 0)]
NonNegative = Annotated[float, Bound("at least 0", lambda value: value >= 0)]
AtLeastOne = Annotated[float, Bound("at least 1", lambda value: value >= 1)]
Fraction = Annotated[float, Bound("between 0 and 1", lambda value: 0 < value < 1)]


class Stop(Exception):
    """Something that the user must mend. It ends the run with its message."""


class Missing(Stop):
    """A data file or an optional package is not there."""


class Case(NamedTuple):
    """One row of results.csv.

    Attributes:
        key: The columns that tell the row from the others.
        measure: Gives the other columns: numbers, text or 1-D arrays. If it raises a `ValueError`
            or gives a number that is not finite, the row's `status` says so and the run goes on.
            It may also give a `status` itself.
    """

    key: Row
    measure: Callable[[], Row]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Base:
    """An experiment. The fields of a subclass are the keys of its configs, checked by their types.

    Types may be `bool`, `int`, `float`, `str`, a `Literal`, the bounded numbers above, or a
    non-empty `tuple[T, ...]` or a `dict` of these.

    Attributes:
        grid: The keys that only list the cases. Rows already done outlive a change to them.
        data: The folder of data files. It comes from the command line.
        seed: The source of all randomness.
    """

    grid: ClassVar[tuple[str, ...]] = ()

    data: Path
    seed: Natural = 0

    def cases(self) -> Iterable[Case]:
        """All rows. Read data files here, so that a missing one stops the run at once.

        A resumed run skips some cases, so each must give the same result without the others.
        """
        raise NotImplementedError

    def finish(self, table: pd.DataFrame) -> pd.DataFrame:
        """The final results.csv, given all rows. A repeated run passes it its own output."""
        return table

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        """Figures by file name, without `.png`. Rows whose `status` is not "ok" may have gaps."""
        raise NotImplementedError
