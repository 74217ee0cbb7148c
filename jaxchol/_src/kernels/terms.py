"""The terms of a sum of kernels."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, Sum, checked, typical_variance
from jaxchol._src.kernels.wrapper import Warp


def exchanges(kernel: Kernel, x: ArrayLike) -> Iterator[Kernel]:
    """The kernel with the range and variance of two unlike terms on the same inputs exchanged."""
    if isinstance(kernel, Warp):
        inner = exchanges(kernel.kernel, np.asarray(kernel._moved(x)))
        yield from (kernel._replace(kernel=each) for each in inner)
    terms = _summands(kernel)
    for i, j in itertools.combinations(range(len(terms)), 2):
        a, b = (np.asarray(terms[n]._started(x, 1.0, 1.0).coordinates(x)) for n in (i, j))
        is_unlike = len({jax.tree.structure(terms[n]) for n in (i, j)}) > 1
        if is_unlike and a.shape == b.shape and a.std(axis=0).any() and np.allclose(a, b):
            changed = list(terms)
            for own, other in (i, terms[j]), (j, terms[i]):
                reach = np.sqrt(a.var(axis=0).sum() / other.coordinates(x).var(axis=0).sum())
                variance: ArrayLike = np.asarray(typical_variance(checked(other, x[:1]), x))
                changed[own] = terms[own]._started(x, float(reach), variance)
            yield _summed(kernel, iter(changed))


def _summands(kernel: Kernel) -> list[Kernel]:
    return _summands(kernel.left) + _summands(kernel.right) if type(kernel) is Sum else [kernel]


def _summed(form: Kernel, terms: Iterator[Kernel]) -> Kernel:
    if type(form) is not Sum:
        return next(terms)
    return Sum(_summed(form.left, terms), _summed(form.right, terms))
