"""A reference log-determinant for more points than a dense matrix can hold."""

import numpy as np
from scipy import linalg

import jaxchol as jc
from experiments._tools import dense

_NEIGHBOURS_PER_MEMBER = 4


def blockwise_logdet(kernel: jc.Kernel, x: np.ndarray, order: np.ndarray, size: int) -> float:
    """An upper bound on logdet(kernel(x)), far closer than that of any factor compared with it.

    The coarser half of the maximin `order` is taken first, in the same way. The rest follows in
    blocks of up to `size` near points, each given the 4 `size` taken points nearest to its box.
    """
    n, count = len(x), _NEIGHBOURS_PER_MEMBER * size
    if n <= 2 * count:
        return dense.logdet(dense.cholesky(kernel, x))
    x = x[order]
    taken = np.arange(n // 2, n)
    total = blockwise_logdet(kernel, x[taken], np.arange(len(taken)), size)
    for block in _blocks(x, np.arange(n // 2), size):
        outside = x[taken] - x[taken].clip(x[block].min(axis=0), x[block].max(axis=0))
        near = taken[np.argpartition((outside**2).sum(axis=1), count - 1)[:count]]
        points = x[np.concatenate([near, np.resize(block, size)])]  # one shape compiles once
        matrix = np.asarray(kernel(points))[: count + len(block), : count + len(block)]
        total += dense.logdet(linalg.cholesky(matrix.T, check_finite=False)[count:, count:])
        taken = np.concatenate([taken, block])
    return total


def _blocks(x: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    if len(rows) <= size:
        return [rows]
    along = x[rows, np.ptp(x[rows], axis=0).argmax()]
    halves = np.array_split(rows[np.argsort(along)], 2)
    return [block for half in halves for block in _blocks(x, half, size)]
