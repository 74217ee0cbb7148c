from types import SimpleNamespace

import jax
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

from experiments._tools.contestants import _GraphGP


def test_graphgp_draws_the_same_process():
    pytest.importorskip("graphgp")
    x = oracles.points(12)
    peer = _GraphGP(SimpleNamespace(x=x, k=11, nu=1.5, noise=0.01))  # nothing is dropped
    with jax.numpy_rank_promotion("allow"):
        root = jax.jit(jax.jacfwd(peer.draw, 3))(peer.pattern(), 2.0, 0.3, np.zeros(len(x)))
    assert_allclose(root @ root.T, 2 * oracles.covariance(x, 0.01), atol=1e-3)
