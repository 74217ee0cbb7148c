"""Effective samples a second of NUTS on a Poisson model, with its field whitened or centred."""

import dataclasses
import functools
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxchol as jc
from experiments._running.base import Base, Case, Count, Missing, Positive, Row
from experiments._tools import dense
from experiments._tools.plots import Axis, chart
from experiments._tools.points import uniform

Form = Literal["whitened", "centred"]

_NOISE = 1e-6
_PARAMETERS = ("lengthscale", "variance")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Base):
    grid = ("rates",)

    rates: tuple[Positive, ...]
    n: Count
    k: Count
    lengthscale: Positive
    warmup: Count
    draws: Count

    def cases(self) -> Iterator[Case]:
        if not importlib.util.find_spec("numpyro"):
            raise Missing("This experiment needs NumPyro: pip install -e '.[numpyro]'.")
        for rate, form in itertools.product(self.rates, get_args(Form)):
            yield Case({"rate": rate, "method": form}, functools.partial(self._measure, rate, form))

    def _measure(self, rate: float, form: Form) -> Row:
        """The times include the warm-up, but no compilation."""
        from numpyro.diagnostics import effective_sample_size

        x, kernel = uniform(self.n, 2, self.seed), jc.Matern(1.5, self.lengthscale)
        rng = np.random.default_rng(self.seed + 1)
        field = dense.cholesky(kernel, x, _NOISE) @ rng.normal(size=self.n)
        counts, pattern = rng.poisson(rate * np.exp(field)), jc.select_pattern(kernel, x, self.k)
        chain = self._chain(functools.partial(_model, form, x, pattern, rate, counts))
        wall, processor = time.perf_counter(), time.process_time()
        draws, steps, diverged = jax.tree.map(lambda a: np.asarray(a)[self.warmup :], chain())
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        sizes = {
            "parameters": min(effective_sample_size(np.log(draws[p])[None]) for p in _PARAMETERS),
            "field": np.median(effective_sample_size(draws["field"][None])),
        }
        row = {"seconds": wall, "cpu_seconds": processor, "steps": steps.mean()}
        row |= {"divergences": diverged.sum()} | {p: np.median(draws[p]) for p in _PARAMETERS}
        for name, size in sizes.items():
            row |= {f"{name}_ess": size, f"{name}_per_second": size / wall}
            row |= {f"{name}_per_cpu_second": size / processor}
        return {name: float(value) for name, value in row.items()}

    def _chain(self, model: Callable) -> Callable:
        """Compiled ahead, which NumPyro's MCMC does not offer."""
        from numpyro.infer import NUTS, init_to_median

        nuts = NUTS(model, init_strategy=init_to_median)
        start = nuts.init(jax.random.key(self.seed), self.warmup, None, (), {})

        def step(state: Any, _: None) -> tuple:
            state = nuts.sample(state, (), {})
            return state, (nuts.postprocess_fn((), {})(state.z), state.num_steps, state.diverging)

        run = jax.jit(lambda state: jax.lax.scan(step, state, length=self.warmup + self.draws)[1])
        return functools.partial(run.lower(start).compile(), start)

    def figures(self, table: pd.DataFrame) -> dict[str, Figure]:
        rate, unit = Axis("rate", "typical count"), "effective samples a CPU second"
        sizes = [
            Axis(f"{name}_per_cpu_second", f"{name}: {unit}") for name in ("parameters", "field")
        ]
        return {"sampling": chart(table, [(rate, size) for size in sizes])}


def _model(form: Form, x: np.ndarray, pattern: jc.Pattern, rate: float, counts: np.ndarray) -> None:
    import numpyro
    from numpyro import distributions as dist

    from jaxchol.numpyro import VecchiaNormal, sample_field

    lengthscale = numpyro.sample("lengthscale", dist.LogNormal(-1.5, 1))
    kernel = jc.Matern(1.5, lengthscale, numpyro.sample("variance", dist.LogNormal(0, 1)))
    if form == "whitened":
        field = sample_field("field", kernel, x, pattern, _NOISE)
    else:
        field = numpyro.sample("field", VecchiaNormal(kernel, x, pattern, _NOISE))
    numpyro.sample("counts", dist.Poisson(rate * jnp.exp(field)), obs=counts)
