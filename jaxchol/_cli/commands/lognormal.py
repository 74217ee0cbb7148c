"""`--log`: to the logarithms of the values, and back to their unit."""

import argparse

import numpy as np
from scipy.special import ndtr

import jaxchol as jc
from jaxchol._cli import messages
from jaxchol._cli.tables.numbers import Numbers
from jaxchol._cli.tables.table import Table
from jaxchol._src.models.reporting.scores import averaged

_LEAST_SKEWNESS = 1.0
_LEAST_GAIN = 10.0  # in the log-likelihood of independent values


def logarithms(
    table: Table, found: dict[str, Numbers], options: argparse.Namespace
) -> dict[str, Numbers]:
    """The values and their limits. What is not positive joins the table's problems."""
    logged = {}
    for name in filter(None, [*options.value, options.limit]):
        values = found[name].values
        if options.limit:  # a laboratory may write 0 for what is below the limit
            values = np.where(values <= 0, np.fmax(values, found[options.limit].values), values)
        table.flag(
            name,
            values <= 0,
            "is not positive, so --log cannot take its logarithm. If it is below a detection "
            "limit, write the limit, like <0.01. If it marks a missing value, pass it to "
            "--missing. For true zeros, use --family tweedie in place of --log.",
        )
        logged[name] = found[name]._replace(values=np.log(np.where(values > 0, values, np.nan)))
    return logged


def suggest(name: str, values: np.ndarray) -> None:
    """Warn if the values are skewed, and far more like a lognormal sample than a normal one."""
    positive = values[values > 0]
    if (values < 0).any() or len(np.unique(positive)) < 3:
        return
    positive = positive / positive.max()
    logs = np.log(positive)
    skewness = np.mean((positive - positive.mean()) ** 3) / positive.std() ** 3
    gain = len(logs) * (np.log(positive.std() / logs.std()) - logs.mean())
    if skewness > _LEAST_SKEWNESS and gain > _LEAST_GAIN:
        remedy = "--family tweedie, since --log takes no zeros" if (values == 0).any() else "--log"
        messages.warn(
            f"{name!r} is never negative and is skewed (skewness {skewness:.1f}), so a Gaussian "
            f"fit may map negative values, and its intervals will be poor. Try {remedy}."
        )


def results(log: jc.Prediction, noise: float, interval: str, level: float) -> list[np.ndarray]:
    """The mean, sd, bounds and median. As for a family, the field is the expected measurement."""
    mean = np.exp(log.mean + (log.variance + noise) / 2)
    if interval == "observation":
        spread = jc.Prediction(log.mean, log.variance + noise)
    else:
        spread = jc.Prediction(log.mean + noise / 2, log.variance)
    sd = mean * np.sqrt(np.expm1(spread.variance))
    return [mean, sd, *np.exp(spread.interval(level)), np.exp(log.mean)]


def scores(log: jc.Prediction, log_y: np.ndarray, noise: float, level: float) -> dict[str, float]:
    """Those of `jaxchol.scores`, for the lognormal distribution of a measurement."""
    mean, _, lower, upper, _ = results(log, noise, "observation", level)
    y, sd = np.exp(log_y), np.sqrt(log.variance + noise)
    z = (log_y - log.mean) / sd
    crps = y * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - sd) - ndtr(-sd / np.sqrt(2)))
    return averaged(y, mean, crps, (lower, upper), level)._asdict()
