"""Reach the parts of a kernel, each with the points as it sees them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxchol._src.inputs.checks import ArrayLike
from jaxchol._src.kernels.base import Kernel, Pair, parts_of
from jaxchol._src.kernels.derived.grouped import Grouped
from jaxchol._src.kernels.wrapper import Warp, Wrapper


def with_each(
    kind: type, change: Callable[[Any, np.ndarray], Kernel], kernel: Kernel, x: ArrayLike
) -> Kernel:
    """The kernel with `change(part, its points)` in place of each part of this kind."""
    if not any(isinstance(part, kind) for part in parts_of(kernel)):
        return kernel
    if isinstance(kernel, kind):
        return change(kernel, np.asarray(x))
    if isinstance(kernel, Pair):
        left, right = (with_each(kind, change, part, x) for part in (kernel.left, kernel.right))
        return kernel._replace(left=left, right=right)
    if not isinstance(kernel, Wrapper | Grouped):
        return kernel
    inner = kernel._moved(x) if isinstance(kernel, Warp | Grouped) else x[:, :-1]
    return kernel._replace(kernel=with_each(kind, change, kernel.kernel, inner))
