"""The distribution that the options give the values."""

import argparse
from typing import Any

import numpy as np

import jaxchol as jc
from jaxchol._cli.tables.table import Table

_MOST_OFFSET = 50


def chosen(options: argparse.Namespace, values: dict[str, np.ndarray], rows: np.ndarray) -> Any:
    if options.trials:
        return jc.families.Binomial(values[options.trials][rows])
    if options.limit:
        return jc.families.Censored(values[options.limit][rows])
    return jc.families.Bernoulli("probit") if options.family == "probit" else options.family


def check_range(
    table: Table, values: dict[str, np.ndarray], rows: np.ndarray, options: argparse.Namespace
) -> None:
    """Here, since the library knows rows and not lines."""
    if options.family == "gaussian":
        return
    from jaxchol._src.families.names import family_of  # it loads JAX

    family = family_of(chosen(options, values, rows))
    for bad, rule, _ in family._rules(values[options.value[0]][rows]):
        if bad.any():
            cell = table.cell(options.value[0], rows[bad.argmax()])
            raise ValueError(f"{cell} {rule} for --family {options.family}.")
    if options.offset and not family._is_additive:
        is_wild = np.abs(values[options.offset][rows]) > _MOST_OFFSET
        if is_wild.any():
            raise ValueError(
                f"{table.cell(options.offset, rows[is_wild.argmax()])} is too large for an offset, "
                "which is on the link scale. For effort or area, use --exposure."
            )
