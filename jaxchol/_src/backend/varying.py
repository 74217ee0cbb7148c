"""Types inside a caller's `shard_map`, which record the mesh axes along which a value varies.

A loop's carry must keep its type, and a gradient in a value that does not vary is summed over the
devices. So a stage makes all its values vary alike. Elsewhere these functions do nothing.
"""

from typing import Any

import jax
import numpy as np
from jax import lax


def is_tracked() -> bool:
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return bool(axes) and bool(axes_of(lax.pcast(np.float32(0), axes, to="varying")))


def axes_of(tree: Any) -> frozenset:
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def along(axes: frozenset, tree: Any) -> Any:
    def cast(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic)
        lacking = tuple(axes - axes_of(leaf))
        return lax.pcast(leaf, lacking, to="varying") if is_array and lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def alike(tree: Any) -> Any:
    return along(axes_of(tree), tree)
