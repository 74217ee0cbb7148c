"""Predict cadmium in the soil of the Swiss Jura, with and without nickel and zinc."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Literal, get_args

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Row, Stop
from experiments._tools.data import read_csv
from experiments._tools.kriging import Method, predicted
from experiments._tools.plots import Axis, annotated, lines, panels

Form = Literal["cadmium alone", "one term", "two terms"]

_FILE, _SITE, _METALS = "jura.csv.gz", ["xloc", "yloc"], ["cd", "ni", "zn"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("models", "ks")

    models: tuple[Form, ...]
    ks: tuple[Count, ...]
    k_fit: Count

    def cases(self) -> Iterator[Case]:
        table = read_csv(self.data / _FILE, _SITE + _METALS, ["set"])
        if set(table["set"]) != {"pred", "val"} or (table[_METALS] <= 0).any(axis=None):
            raise Stop(f"{_FILE} needs pred or val in the column set, and positive concentrations.")
        fit = functools.cache(functools.partial(self._fit, table))
        for form, k, method in itertools.product(self.models, self.ks, get_args(Method)):
            key = {"model": form, "k": k, "method": method}
            yield Case(key, functools.partial(_measure, table, fit, form, k, method))

    def _fit(self, table: pd.DataFrame, form: Form) -> jc.Model:
        logs = np.log(table[_METALS])
        logs["cd"] = logs["cd"].mask(table["set"] == "val")
        rows, term = jc.long_form(table[_SITE], logs), jc.Coregional(jc.Matern(0.5), 3)
        if form == "cadmium alone":
            own = rows.x[:, -1] == 0
            return jc.fit(jc.Matern(0.5), rows.x[own, :-1], rows.y[own], self.k_fit, progress=False)
        kernel = term if form == "one term" else term + term
        return jc.fit(kernel, rows.x, rows.y, self.k_fit, progress=False)

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        figure, axes = panels(table["model"].nunique())
        for panel, (form, rows) in zip(axes, table.groupby("model", sort=False), strict=True):
            lines(panel, rows, Axis("k", "k"), Axis("mae", "MAE of cadmium, mg/kg", "linear"))
            panel.set_title(form)
        return {"cokriging": annotated(figure, table)}


def _measure(table: pd.DataFrame, fit: Callable, form: Form, k: int, method: Method) -> Row:
    model, hidden = fit(form), table[table["set"] == "val"]
    sites = hidden[_SITE].to_numpy()
    targets = sites if form == "cadmium alone" else jc.long_form(sites, 1).x
    medians = np.exp(predicted(model, targets, method, k))
    return {"mae": np.abs(medians - hidden["cd"]).mean(), "aic": model.aic}
