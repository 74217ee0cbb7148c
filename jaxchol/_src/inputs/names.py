"""Match the columns of data frames by name."""

import warnings

from jaxchol._src.inputs.checks import ArrayLike

Names = tuple[str, ...]  # empty where columns have no names


def names_of(table: ArrayLike) -> Names:
    """Those of a data frame or a series, if they are distinct texts."""
    names = tuple(getattr(table, "columns", [getattr(table, "name", None)]))
    are_texts = all(isinstance(name, str) for name in names)
    return tuple(map(str, names)) if are_texts and len(set(names)) == len(names) else ()


def aligned(argument: str, table: ArrayLike, names: Names) -> ArrayLike:
    """The columns of `table` that have these names, in their order."""
    given = names_of(table)
    if not names or not given or given == names:
        return table
    if set(names) <= set(given):
        return table[list(names)]
    problem = f"{argument} has the columns {list(given)}, but the data have {list(names)}."
    if any(name in names and names.index(name) != place for place, name in enumerate(given)):
        raise ValueError(f"{problem} Rename them, or pass an array to match by position.")
    if len(given) == len(names):
        warnings.warn(f"{problem} They are matched by position.", stacklevel=4)
    return table
