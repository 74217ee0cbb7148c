"""One side of the benchmark: `python -m experiments._tools.contestants LIBRARY TASK.npz`.

It writes TASK.json. Each side imports its own library only, and inside the cold time.
"""

import json
import re
import resource
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

_REPEATS = 3


class _Jaxchol:
    def __init__(self, task: SimpleNamespace) -> None:
        import jax

        import jaxchol

        jaxchol.setup()
        jax.config.update("jax_enable_compilation_cache", False)
        self._jax, self._jc, self._task = jax, jaxchol, task
        self._kernel = jaxchol.Matern(nu=task.nu, lengthscale=task.lengthscale)

    def fit_and_predict(self) -> tuple[np.ndarray, float]:
        """The predicted means, and the seconds that compilation took."""
        from experiments._tools.timing import timed_once

        task, kernel = self._task, self._jc.Matern(nu=self._task.nu)
        # GPBoost's model has no mean either.
        options: dict[str, Any] = {"k": task.k, "fixed": {"mean": 0.0}, "progress": False}
        run = timed_once(
            lambda: self._jc.fit(kernel, task.x, task.y, **options).predict(
                task.x_new, k=2 * task.k
            )
        )
        return np.asarray(run.value.mean), run.compile_seconds

    def pattern(self) -> Any:
        task = self._task
        pattern = self._jc.select_pattern(self._kernel, task.x, task.k, task.noise)
        return self._jax.block_until_ready(pattern)

    def likelihood(self, pattern: Any) -> Callable[[np.ndarray], float]:
        evaluate, task = self._jax.jit(self._jc.log_likelihood), self._task
        return lambda y: float(evaluate(self._kernel, task.x, y, pattern, task.noise))


class _GPBoost:
    def __init__(self, task: SimpleNamespace) -> None:
        import gpboost

        self._gpboost, self._task = gpboost, task

    def fit_and_predict(self) -> tuple[np.ndarray, float]:
        model = self.pattern()
        model.fit(self._task.y)
        model.set_prediction_data(num_neighbors_pred=2 * self._task.k)
        return model.predict(gp_coords_pred=self._task.x_new, predict_var=True)["mu"], 0.0

    def pattern(self) -> Any:
        return self._gpboost.GPModel(
            gp_coords=self._task.x,
            cov_function="matern",
            cov_fct_shape=self._task.nu,
            gp_approx="vecchia",
            num_neighbors=self._task.k,
        )

    def likelihood(self, model: Any) -> Callable[[np.ndarray], float]:
        parameters = np.array([self._task.noise, 1.0, self._task.lengthscale])
        return lambda y: -model.neg_log_likelihood(parameters, y)


def _measure(library: str, task: SimpleNamespace) -> dict[str, Any]:
    start = time.perf_counter()
    side = _Jaxchol(task) if library == "jaxchol" else _GPBoost(task)
    mean, compiling = side.fit_and_predict()
    cold, peak = time.perf_counter() - start, _peak_gb()
    likelihood = side.likelihood(side.pattern())
    return {
        "log_likelihoods": [likelihood(y) for y in task.draws],
        "rmse": np.sqrt(np.mean((mean - task.truth) ** 2)),
        "cold_seconds": cold,
        "seconds": cold - compiling,
        "compile_seconds": compiling,
        "peak_gb": peak,
        "pattern_seconds": min(timeit.repeat(side.pattern, number=1, repeat=_REPEATS)),
        "likelihood_seconds": min(
            timeit.repeat(lambda: likelihood(task.y), number=1, repeat=_REPEATS)
        ),
    }


def _peak_gb() -> float:
    if sys.platform == "linux":  # where ru_maxrss starts from the parent's peak
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**30


if __name__ == "__main__":
    path = Path(sys.argv[2])
    arrays = {name: array if array.ndim else array.item() for name, array in np.load(path).items()}
    path.with_suffix(".json").write_text(
        json.dumps(_measure(sys.argv[1], SimpleNamespace(**arrays)))
    )
