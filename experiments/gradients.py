"""Emulate the borehole function of Harper and Gupta (1983), with and without its gradients."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Positive, Row
from experiments._tools.kriging import Method, predicted
from experiments._tools.plots import Axis, chart
from experiments._tools.points import uniform
from experiments._tools.timing import Timed, timed_once

_LOW = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
_HIGH = np.array([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("runs",)

    runs: tuple[Count, ...]
    nu: Positive
    k: Count
    k_predict: Count
    targets: Count
    dense_limit: Count
    fit_limit: Count

    def cases(self) -> Iterator[Case]:
        fit = functools.lru_cache(1)(self._fit)
        for n, has_slopes, method in itertools.product(self.runs, (False, True), get_args(Method)):
            if method != "dense" or n * (1 + has_slopes * len(_LOW)) <= self.dense_limit:
                key = {"runs": n, "data": "gradients" if has_slopes else "values", "method": method}
                yield Case(key, functools.partial(self._measure, fit, n, has_slopes, method))

    def _fit(self, n: int, has_slopes: bool) -> Timed[jc.Model]:
        x, kernel = uniform(n, len(_LOW), self.seed), jc.Matern(self.nu, np.ones(len(_LOW)))
        y, gradients = jax.vmap(jax.value_and_grad(_flow))(x)
        rows = jc.long_form(x, y, gradients)
        form, points, values = (jc.Derivatives(kernel), *rows[:2]) if has_slopes else (kernel, x, y)

        def fit() -> jc.Model:
            cut = self.fit_limit
            model = jc.fit(form, points[:cut], values[:cut], self.k, progress=False)
            return model.update(points[cut:], values[cut:]) if len(values) > cut else model

        return timed_once(fit)

    def _measure(self, fit: Callable, n: int, has_slopes: bool, method: Method) -> Row:
        model, *seconds = fit(n, has_slopes)
        sites = uniform(self.targets, len(_LOW), self.seed + 1)
        targets = jc.long_form(sites, 1).x if has_slopes else sites
        errors = predicted(model, targets, method, self.k_predict) - jax.vmap(_flow)(sites)
        return {"rmse": float(np.mean(errors**2) ** 0.5), "fit_seconds": sum(seconds)}

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        named = table.assign(method=table["data"] + ", " + table["method"])
        return {"gradients": chart(named, [(Axis("runs", "runs"), Axis("rmse", "RMSE"))])}


def _flow(unit: Any) -> Array:
    radius, reach, upper, head, lower, foot, length, conductivity = _LOW + unit * (_HIGH - _LOW)
    resistance = jnp.log(reach / radius) * (1 + upper / lower)
    resistance += 2 * length * upper / (radius**2 * conductivity)
    return 2 * jnp.pi * upper * (head - foot) / resistance
