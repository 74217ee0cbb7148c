"""The distribution that the options and the cells give the values."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.commands import lognormal
from jaxchol._cli.tables import suspects
from jaxchol._cli.tables.numbers import Numbers
from jaxchol._cli.tables.table import Table
from jaxchol._src.families.names import family_of

_MOST_OFFSET = 50
_NO_LOGARITHM = "is too large for the link scale. Give its logarithm, or use --exposure."


class Distribution(NamedTuple):
    name: str
    known: dict[str, np.ndarray]  # "trials" or "limit", for every row of the table

    def family(self, rows: np.ndarray) -> jc.families.Family | str:
        """As `jaxchol.fit` takes it."""
        if self.name == "binomial":
            return jc.families.Binomial(self.known["trials"][rows])
        if self.name == "censored":
            return jc.families.Censored(self.known["limit"][rows])
        return jc.families.Bernoulli("probit") if self.name == "probit" else self.name


def chosen(table: Table, found: dict[str, Numbers], options: Namespace) -> Distribution:
    """That of --family, except that cells such as <0.5 make a Gaussian one censored."""
    dropped = [code for code in options.missing if code.strip().startswith("<")]
    if dropped and not suspects.is_meant(options.value[0], options):
        raise ValueError(
            f"--missing {messages.quoted(dropped[0])} leaves out the lowest values, which biases "
            "the fit upwards. Without it, they are fitted as censored. To leave them out all the "
            f"same, pass --as-is {options.value[0]}."
        )
    obstacle = _obstacle_to_censoring(options)
    for name, numbers in found.items():
        if name in options.value and obstacle:
            complaint = (
                f"is below a detection limit. That needs --family censored, which does not go "
                f"with {obstacle}. Leaving such rows out would bias the fit."
            )
            table.flag(name, numbers.below, complaint)
        elif name in (options.error_sd, options.trials):
            table.flag(name, numbers.below, "gives only a limit. Write a number.")
    y = found[options.value[0]]
    if options.family == "censored" or (y.below.any() and not obstacle):
        # A detected value needs a limit too, and any below it will do.
        given = found[options.limit].values if options.limit else y.values - np.abs(y.values) - 1
        return Distribution("censored", {"limit": np.where(y.below, y.values, given)})
    known = {"trials": found[options.trials].values} if options.trials else {}
    return Distribution(options.family, known)


def _obstacle_to_censoring(options: Namespace) -> str | None:
    obstacles = {
        f"--family {options.family}": options.family not in ("gaussian", "censored"),
        "several --value columns": len(options.value) > 1,
        "--error-sd": options.error_sd,
    }
    return " or ".join(name for name, is_given in obstacles.items() if is_given) or None


def check_censoring(
    distribution: Distribution, y: np.ndarray, used: np.ndarray, options: Namespace
) -> None:
    """Say how many of the rows that the mask `used` marks are censored, and stop at a bad fit."""
    limit, name = distribution.known["limit"][used], options.value[0]
    is_below, y = y[used] <= limit, np.maximum(y[used], limit)
    count = is_below.sum()
    if count == 0 and not options.limit:
        raise ValueError(
            f"--family censored needs cells such as <0.5 in column {name!r}, or --limit COLUMN."
        )
    if 0 < count == used.sum():
        raise ValueError(f"every value of {name!r} is below its limit: there is nothing to fit.")
    messages.note(
        f"In column {name!r}, {count:,} of {messages.counted(used.sum(), 'row')} "
        "are below a detection limit: fitting them as censored (--family censored)."
    )
    if options.log or suspects.is_meant(name, options):
        return
    if count and y.min() > 0 and np.median(y[is_below]) < y.std():
        raise ValueError(
            f"{name!r} is positive and its limits are near zero. A Gaussian model would put the "
            "censored values below zero, and the map would be too low there. Pass --log to fit "
            f"logarithms, or --as-is {name} if the quantity can be negative."
        )
    lognormal.suggest(name, y)


def flag_range(
    table: Table, distribution: Distribution, values: dict, used: np.ndarray, options: Namespace
) -> None:
    """Here, since the library knows rows and not lines."""
    if (distribution.name == "gaussian" and not options.log) or not used.any():
        return
    family = family_of(distribution.family(used))
    for bad, rule, advice in family._rules(family._rounded(values[options.value[0]][used])):
        rows = np.zeros_like(used)
        rows[used] = bad
        advice = f" {advice}" * (options.family == "beta")  # other advice is for Python's callers
        table.flag(options.value[0], rows, f"{rule} for --family {options.family}.{advice}")
    if options.offset and (options.log or not family._is_additive):
        is_large = np.abs(values[options.offset]) > _MOST_OFFSET
        table.flag(options.offset, used & is_large, _NO_LOGARITHM)
