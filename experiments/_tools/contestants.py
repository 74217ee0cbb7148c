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
_DENSE_POINTS = 100  # which graphgp draws exactly before it refines
_BINS = {"r_min": 1e-6, "r_max": 2.0, "n_bins": 1000}  # of its table of covariances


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

    def draw(self, pattern: Any, variance: Any, lengthscale: Any, white: Any) -> Any:
        task = self._task
        kernel = self._jc.Matern(task.nu, lengthscale, variance)
        return self._jc.factor(kernel, task.x, pattern, task.noise * variance).unwhiten(white)


class _GraphGP:
    """It has no fit and no prediction."""

    def __init__(self, task: SimpleNamespace) -> None:
        import graphgp
        import jax

        jax.config.update("jax_enable_x64", True)
        self._jax, self._graphgp, self._task = jax, graphgp, task

    def pattern(self) -> Any:
        x, k = self._jax.numpy.asarray(self._task.x), self._task.k
        dense = max(min(_DENSE_POINTS, len(x) // 2), k)
        return self._jax.block_until_ready(self._graphgp.build_graph(x, n0=dense, k=k))

    def draw(self, graph: Any, variance: Any, lengthscale: Any, white: Any) -> Any:
        covariance = self._graphgp.extras.matern_kernel(
            p=int(self._task.nu),
            variance=variance,
            cutoff=lengthscale,
            jitter=self._task.noise,
            **_BINS,
        )
        return self._graphgp.generate(graph, covariance, white)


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
    if library == "graphgp":
        peer = _GraphGP(task)
        return _draw_seconds(peer, peer.pattern(), task) | {"pattern_seconds": _best(peer.pattern)}
    start = time.perf_counter()
    side = _Jaxchol(task) if library == "jaxchol" else _GPBoost(task)
    mean, compiling = side.fit_and_predict()
    cold, peak = time.perf_counter() - start, _peak_gb()
    pattern = side.pattern()
    likelihood = side.likelihood(pattern)
    return {
        "log_likelihoods": [likelihood(y) for y in task.draws],
        "rmse": np.sqrt(np.mean((mean - task.truth) ** 2)),
        "cold_seconds": cold,
        "seconds": cold - compiling,
        "compile_seconds": compiling,
        "peak_gb": peak,
        "pattern_seconds": _best(side.pattern),
        "likelihood_seconds": _best(lambda: likelihood(task.y)),
    } | (_draw_seconds(side, pattern, task) if isinstance(side, _Jaxchol) else {})


def _draw_seconds(side: _Jaxchol | _GraphGP, pattern: Any, task: SimpleNamespace) -> dict[str, Any]:
    """For a draw, and for a gradient in its variance, length and white noise, once compiled."""
    import jax

    def loss(*arguments: Any) -> Any:
        return jax.numpy.sin(side.draw(*arguments)).sum()

    arguments = pattern, 1.0, task.lengthscale, np.random.default_rng(0).normal(size=len(task.x))

    def seconds(function: Callable) -> float:
        step = jax.jit(function)
        if not all(np.isfinite(result).all() for result in jax.tree.leaves(step(*arguments))):
            raise ValueError("The draw is not finite. Raise noise.")
        return _best(lambda: jax.block_until_ready(step(*arguments)))

    gradient = jax.value_and_grad(loss, (1, 2, 3))
    return {"draw_seconds": seconds(side.draw), "draw_gradient_seconds": seconds(gradient)}


def _best(call: Callable[[], Any]) -> float:
    return min(timeit.repeat(call, number=1, repeat=_REPEATS))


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
