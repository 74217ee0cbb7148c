"""jaxchol beside GPBoost and graphgp, each side of each row in a fresh process."""

import dataclasses
import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Positive, Row, Stop
from experiments._tools import dense
from experiments._tools.data import optional
from experiments._tools.plots import SIZE, Axis, chart
from experiments._tools.points import matern_waves, uniform

Library = Literal["jaxchol", "GPBoost", "graphgp"]

_FIT = Axis("cold_seconds", "seconds to fit and predict, cold")
_VALUE = Axis("likelihood_seconds", "seconds for a likelihood")
_AGAINST_SIZE = (
    _FIT,
    _VALUE,
    Axis("pattern_seconds", "seconds for the pattern"),
    Axis("seconds", "fit and predict, without compilation"),
    Axis("compile_seconds", "seconds of compilation in the fit", "linear"),
    Axis("peak_gb", "peak memory of the fit (GB)", "linear"),
)
_DRAWS = (
    Axis("draw_seconds", "seconds for a draw"),
    Axis("draw_gradient_seconds", "seconds for a draw and its gradient"),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("libraries", "sizes", "ks")

    libraries: tuple[Library, ...]
    sizes: tuple[Count, ...]
    k: Count
    accuracy_size: Count
    ks: tuple[Count, ...]
    targets: Count
    realisations: Count
    nu: Positive
    lengthscale: Positive
    noise: Positive

    def cases(self) -> Iterator[Case]:
        if "GPBoost" in self.libraries:
            optional("gpboost", "benchmark")
        if "graphgp" in self.libraries:
            optional("graphgp", "benchmark")
            if self.nu % 1 != 0.5:
                raise Stop("graphgp needs a nu of 0.5, 1.5, 2.5 and so on. Drop it from libraries.")
        dense.require_memory(self.accuracy_size, 1, "accuracy_size")
        settings = {(self.accuracy_size, k) for k in self.ks} | {(n, self.k) for n in self.sizes}
        for n, k in sorted(settings):
            for library in self.libraries:
                key = {"n": n, "k": k, "library": library}
                yield Case(key, functools.partial(self._measure, n, k, library))

    def _measure(self, n: int, k: int, library: Library) -> Row:
        x = uniform(n + self.targets, 2, self.seed)
        rng = np.random.default_rng([self.seed, n, 1])
        field = matern_waves(x, self.nu, self.lengthscale, self.seed)
        y = field[:n] + rng.normal(size=n) * self.noise**0.5
        draws, exact = self._exact_draws if n == self.accuracy_size else (y[None], None)
        task = {"x": x[:n], "y": y, "x_new": x[n:], "truth": field[n:], "draws": draws}
        model = {"k": k, "nu": self.nu, "lengthscale": self.lengthscale, "noise": self.noise}
        row = _in_own_process(library, task | model)
        values = row.pop("log_likelihoods", None)
        if exact is not None and values is not None:
            # For draws of the process itself, the mean shortfall is the KL.
            shortfalls = exact - values
            row |= {"kl": shortfalls.mean(), "kl_error": shortfalls.std() / len(draws) ** 0.5}
        return row

    @functools.cached_property
    def _exact_draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Draws (realisations, N) from the dense covariance, and their exact log-likelihoods."""
        n, kernel = self.accuracy_size, jc.Matern(nu=self.nu, lengthscale=self.lengthscale)
        root = dense.cholesky(kernel, uniform(n + self.targets, 2, self.seed)[:n], self.noise)
        draws = (
            np.random.default_rng([self.seed, n, 2]).normal(size=(self.realisations, n)) @ root.T
        )
        return draws, np.array([dense.log_likelihood(root, y) for y in draws])

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        kl = Axis("kl", "KL divergence")
        rmse = Axis("rmse", "RMSE of the predictions", "linear")
        fits = table[table["library"] != "graphgp"]
        by_k, by_size = fits[fits["n"] == self.accuracy_size], fits[fits["k"] == self.k]
        draws = table[(table["library"] != "GPBoost") & (table["k"] == self.k)]
        return {
            "accuracy": chart(by_k, [(_VALUE, kl), (_FIT, rmse)], by="library"),
            "size": chart(by_size, [(SIZE, y) for y in _AGAINST_SIZE], by="library"),
            "draws": chart(draws, [(SIZE, y) for y in _DRAWS], by="library"),
        }


def _in_own_process(library: Library, task: Row) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "task.npz"), **task)
        command = [sys.executable, "-m", "experiments._tools.contestants", library, str(path)]
        done = subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True
        )
        if done.returncode:
            raise ValueError(f"{library} ended with status {done.returncode}: {done.stderr[-300:]}")
        return json.loads(path.with_suffix(".json").read_text())
