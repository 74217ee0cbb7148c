"""The columns of a table, and the one way to compare the labels in them."""

import contextlib
import datetime
import decimal
import math
import re
import unicodedata
from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.inputs import checks
from jaxchol._src.inputs.arrays import ArrayLike, as_array, columns_of, holds, is_gap
from jaxchol._src.inputs.names import Names, aligned, are_default

Label = str | int | float | bool
Levels = tuple[Label, ...]

_NUMERAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].+)?")
_CODE = re.compile(r"[a-z]{1,2}|(([a-z])\2)+|-?[0-9.]+")  # such as Ah, AaBb or 1.10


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


def fitted_columns(
    argument: str, table: ArrayLike, names: Names, count: int, n: int | None
) -> list[ArrayLike]:
    """Those that a fit had, in its order."""
    columns = table_columns(argument, aligned(argument, table, names), n)
    if len(columns) != count:
        raise ValueError(
            f"{argument} has {len(columns)} columns, but the model was fitted with {count}. "
            "Pass the same columns, for the new rows."
        )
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
    if isinstance(cell, np.timedelta64 | datetime.timedelta):
        return str(np.timedelta64(cell, "us").item())
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        return str.__str__(cell)  # an enumeration's value
    return cell if isinstance(cell, int | float) and math.isfinite(cell) else str(cell)


def meaning(label: Label) -> Hashable:
    """Equal for the ways to write one number, one moment, or one text in any case and spacing.

    >>> meaning("007") == meaning(7.0), meaning("North\\xa0Lab ") == meaning("NORTH LAB")
    (True, True)
    """
    text = " ".join(unicodedata.normalize("NFC", str(label)).split())
    if _NUMERAL.fullmatch(text):
        return decimal.Decimal(text)
    if _DATE.fullmatch(text):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
    return text.casefold()


def _may_differ(a: Label, b: Label) -> bool:
    """Whether two texts of one meaning could yet be two labels, as 1.1 and 1.10 or Aa and aa."""
    are_two = isinstance(a, str) and isinstance(b, str) and a.strip() != b.strip()
    return are_two and bool(_CODE.fullmatch(str(meaning(a))))


def is_categorical(column: ArrayLike) -> bool:
    """Whether its type in pandas, polars or Arrow says that it holds classes."""
    kind = str(getattr(column, "dtype", getattr(column, "type", "")))
    return kind.startswith(("category", "Categorical", "Enum", "dictionary"))


def with_new_levels(argument: str, title: str, levels: Levels, column: ArrayLike) -> Levels:
    """`levels`, and then the column's others: in the order of its categories, or else sorted.

    The spellings of a label are one level. Those that may be different labels are refused, unless
    the column declares them as categories.
    """
    labels = list(dict.fromkeys(labels_of(argument, title, column)))
    places = _places(argument, title, levels, labels)
    found: dict[Hashable, Label] = {}
    for label in (label for label, place in zip(labels, places, strict=True) if place < 0):
        first = found.setdefault(key := meaning(label), label)
        if _may_differ(first, label):
            if not is_categorical(column):
                raise ValueError(
                    f"{argument} has the labels {first!r} and {label!r} in {title}. If they are "
                    "one level, spell them alike. If not, make the column a pandas.Categorical."
                )
            found[key, label] = label
    is_of_pandas = str(getattr(column, "dtype", "")) == "category"
    order = as_array(column.dtype.categories) if is_of_pandas else ()
    ranks = {as_label(category): rank for rank, category in enumerate(order)}
    return *levels, *sorted(found.values(), key=lambda a: (ranks.get(a, 0), isinstance(a, str), a))


def places_of(argument: str, title: str, levels: Levels, column: ArrayLike) -> ArrayLike:
    """Each row's place among the levels. A new level gets its own negative number, or traced -1."""
    if checks.is_traced(column):
        return _traced_places(argument, title, levels, column)
    return _places(argument, title, levels, labels_of(argument, title, column))


def _places(argument: str, title: str, levels: Levels, labels: list[Label]) -> np.ndarray:
    places = {level: i for i, level in enumerate(levels)}
    alike, new = dict[Hashable, list[Label]](), dict[Hashable, int]()
    unknown = [label for label in dict.fromkeys(labels) if label not in places]
    for level in levels if unknown else ():
        alike.setdefault(meaning(level), []).append(level)
    for label in unknown:
        matches = alike.get(key := meaning(label), [])
        if len(matches) > 1 or (matches and _may_differ(matches[0], label)):
            raise ValueError(
                f"{argument} has the label {label!r} in {title}, which may or may not be among "
                f"the levels {matches}. Spell it as in the fit, or if it is new, rename it."
            )
        places[label] = places[matches[0]] if matches else new.setdefault(key, ~len(new))
    if new and (old := _zones(levels)) and (now := _zones(set(labels))) and not old & now:
        raise ValueError(
            f"{argument} has labels such as {labels[0]!r} in {title}, but the fit had "
            f"{levels[0]!r}. Pass dates for dates, with a time zone only if the fit's had one."
        )
    return np.array([places[label] for label in labels], np.int32)


def _zones(labels: Iterable[Label]) -> set[bool | None]:
    """For those with a digit: whether they are dates with a time zone, or None if no dates."""
    meanings = (meaning(label) for label in labels if re.search("[0-9]", str(label)))
    return {bool(m.tzinfo) if isinstance(m, datetime.datetime) else None for m in meanings}


def _traced_places(argument: str, title: str, levels: Levels, column: ArrayLike) -> jax.Array:
    if holds(levels, str):
        raise ValueError(
            f"{argument} is traced, but the levels of {title} are text, such as {levels[0]!r}. "
            "Keep the table out of the traced arguments, or fit with numbers for its labels."
        )
    matches = checks.floats(argument, column, np.float64)[:, None] == np.array([levels], float)
    return jnp.where(matches.any(axis=1), matches.argmax(axis=1), -1).astype(np.int32)
