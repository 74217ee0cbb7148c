"""A field with two crossed groups, beside GPBoost: the time, the variances and the predictions."""

import dataclasses
import functools
import multiprocessing
import time
from collections.abc import Iterator
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Positive, Row
from experiments._tools.data import optional
from experiments._tools.plots import Axis, chart
from experiments._tools.points import matern_waves, uniform

Library = Literal["jaxchol", "GPBoost"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("libraries", "levels")

    libraries: tuple[Library, ...]
    levels: tuple[Count, ...]  # of the first factor
    other_levels: Count
    n: Count
    k: Count
    time_limit: Positive  # seconds for each side, which runs in a fresh process
    targets: Count
    lengthscale: Positive
    noise: Positive
    group_variances: tuple[Positive, ...]

    def cases(self) -> Iterator[Case]:
        if "GPBoost" in self.libraries:
            optional("gpboost", "benchmark")
        for levels in self.levels:
            for library in self.libraries:
                key = {"levels": levels, "library": library}
                yield Case(key, functools.partial(self._measure, levels, library))

    def _measure(self, levels: int, library: Library) -> Row:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                return pool.apply_async(self._timed, (levels, library)).get(self.time_limit)
            except multiprocessing.TimeoutError:
                raise ValueError(f"stopped after {self.time_limit:g} s") from None

    def _timed(self, levels: int, library: Library) -> Row:
        x, rng = uniform(self.n + self.targets, 2, self.seed), np.random.default_rng(self.seed)
        eta, labels = matern_waves(x, 1.5, self.lengthscale, self.seed), []
        for size, variance in zip((levels, self.other_levels), self.group_variances, strict=True):
            labels.append(rng.integers(0, size, len(x)))
            eta += variance**0.5 * rng.normal(size=size)[labels[-1]]
        y, groups = rng.normal(eta[: self.n], self.noise**0.5), np.column_stack(labels)
        start = time.perf_counter()
        fitted = (self._jaxchol if library == "jaxchol" else self._gpboost)(x, y, groups)
        variances, fit_seconds = next(fitted), time.perf_counter() - start
        mean, variance = next(fitted)
        errors = mean - eta[self.n :]
        return {
            "fit_seconds": fit_seconds,
            "predict_seconds": time.perf_counter() - start - fit_seconds,
            "first_variance": variances[0],
            "second_variance": variances[1],
            "rmse": np.sqrt(np.mean(errors**2)),
            "coverage": np.mean(np.abs(errors) < 1.96 * variance**0.5),
        }

    def _jaxchol(self, x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Iterator:
        """The group variances, and then the prediction."""
        n = self.n
        jc.setup(cache=False)
        model = jc.fit(jc.Matern(), x[:n], y, self.k, groups=groups[:n], progress=False)
        yield model.group_variances
        yield model.predict(x[n:], groups=groups[n:])

    def _gpboost(self, x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Iterator:
        n, ones = self.n, np.ones((len(x), 1))
        model = optional("gpboost", "benchmark").GPModel(
            group_data=groups[:n],
            gp_coords=x[:n],
            cov_function="matern",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=self.k,
        )
        model.fit(y, X=ones[:n])
        yield np.ravel(model.get_cov_pars()[["Group_1", "Group_2"]])
        new = {"group_data_pred": groups[n:], "gp_coords_pred": x[n:], "X_pred": ones[n:]}
        prediction = model.predict(**new, predict_var=True, predict_response=False)
        yield prediction["mu"], prediction["var"]

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        levels, seconds = Axis("levels", "levels"), Axis("fit_seconds", "seconds to fit")
        return {"time": chart(table, [(levels, seconds)], by="library")}
