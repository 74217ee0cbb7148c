"""Work that is handed to another thread, or to a process that has not called setup()."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from processes import run

import jaxchol as jc

LATE = """
import os, sys, threading
import numpy as np
import jaxchol as jc

def work():
    threading.main_thread().join()
    x = np.linspace(0, 1, 20)
    assert abs(jc.fit(jc.Matern(), x, np.sin(x), k=3).predict([0.5]).mean - np.sin(0.5)) < 1e-3
    os._exit(0)

jc.setup(1)
threading.excepthook = lambda error: (sys.excepthook(*error[:3]), os._exit(1))
threading.Thread(target=work).start()
"""


@pytest.mark.thorough
def test_a_fit_in_a_thread_that_outlives_the_main_one():
    run(LATE)


def test_pickles_keep_float64_where_jax_would_round():
    x = np.array([612_000, 5_757_000]) + oracles.points(25)
    y, targets, key = np.sin(5 * x[:, 0]), x[:3] + 0.05, jax.random.key(0)
    kernel = jc.Matern(lengthscale=jnp.asarray(0.3))
    model = jc.fit(jc.Matern(), x, y, k=4)
    factor = jc.factor(kernel, x, jc.knn_pattern(x, 24), 0.1)
    uses = [
        (model.predictor(), lambda predictor: predictor(targets)),
        (model.posterior(targets), lambda joint: (joint.covariance(), joint.sample(key))),
        (jc.predictor(kernel, x, y, noise=0.1), lambda predictor: predictor(targets)),
        (jc.posterior(kernel, x, y, targets, noise=0.1), lambda p: (p.mean, p.variance())),
        (factor, lambda factor: (factor.whiten(y), factor.solve(y), factor.logdet())),
        (kernel + kernel, lambda kernel: kernel.left.lengthscale),
    ]
    for original, use in uses:
        with jax.enable_x64(False):
            results = [use(pickle.loads(pickle.dumps(original))), use(copy.deepcopy(original))]
        for result in results:
            jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-12), result, use(original))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        jax.jit(factor.whiten)(np.float32(y))
