"""Sums of a kernel over N sources, in O(log N) a target: a hierarchical matrix that is not stored.

A tree halves the sources until each leaf fills one *panel* of W points. Every other box has a panel
of W interpolation nodes, whose weights have the same polynomial moments as all the sources in it
(Fong and Darve, 2009). So only values of the kernel are needed.

A target takes a box's panel if the terms of the highest degree add less than the tolerance, and
otherwise opens the box. Where the kernel allows no interpolation it opens all, and is exact.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxchol._src.backend.compiling import compiled
from jaxchol._src.backend.control_flow import get_at, put_at, repeat, scan, while_loop
from jaxchol._src.backend.devices import Devices
from jaxchol._src.backend.mapping import map_columns
from jaxchol._src.geometry.tree import rows_by_cell
from jaxchol._src.kernels.base import Kernel, pairwise
from jaxchol._src.kernels.stationary import squared_norm

PANELS = {1: 64, 2: 64, 3: 512, 4: 512}  # W, for each number of coordinates that is served
_PROBES = 3  # weights that measure the error: the sources' own, and two with random signs
_HIGHEST = 1.5  # the degrees within this of the greatest
_LEAST_GAP = 0.25  # from a target to a box, over its diagonal, so that nodes see any short range
_MARGIN = 8  # of a sum's error over one box's, since dozens of boxes may err the same way
_CHUNK = 64


class Hierarchy(NamedTuple):
    """B boxes, numbered from 1, where box b has the halves 2 b and 2 b + 1."""

    rows: Array  # (B / 2, W): each leaf's sources, padded with -1
    panels: Array  # (B, D, W), in the coordinates of x
    spans: Array  # (B, 2, D): each box's centre and half-width in those
    corners: Array  # (B, 2, G): its least and greatest point in the kernel's geometry

    def lifted(self, kernel: Kernel) -> Array:
        """The panels (B, D', W) as the kernel's features."""
        return _lifted_panels(kernel, self.panels)


class _Basis(NamedTuple):
    degrees: np.ndarray  # (D, W), of products of Chebyshev polynomials
    nodes: np.ndarray  # (D, W), in [-1, 1]
    inverse: np.ndarray  # (W, W): from values at the nodes to coefficients
    is_highest: np.ndarray  # (W,)


@functools.cache
def _basis(dimensions: int) -> _Basis:
    """The W lowest Euclidean degrees, and nodes that pivoting picks from a Chebyshev grid."""
    width = PANELS[dimensions]
    side = math.ceil(2 * width ** (1 / dimensions))
    degrees = np.indices((side,) * dimensions, np.int32).reshape(dimensions, -1)
    degrees = degrees[:, np.argsort((degrees**2).sum(axis=0), stable=True)[:width]]
    side = degrees.max() + 1
    angles = (np.indices((side,) * dimensions).reshape(dimensions, -1) + 0.5) * (np.pi / side)
    values = np.cos(degrees[:, :, None] * angles[:, None]).prod(axis=0)
    picks = scipy.linalg.qr(values, mode="r", pivoting=True)[1][:width]
    norms = np.linalg.norm(degrees, axis=0)
    inverse, is_highest = np.linalg.inv(values[:, picks].T), norms > norms.max() - _HIGHEST
    return _Basis(degrees, np.cos(angles[:, picks]), inverse, is_highest)


@compiled(work="one loop")
def hierarchy(kernel: Kernel, x: Array) -> Hierarchy:
    (n, dimensions), width = x.shape, PANELS[x.shape[1]]
    x, places = lax.stop_gradient((x, kernel.coordinates(x)))
    leaves = 2 ** max(math.ceil(math.log2(n / width)), 1)
    size = -(-n // leaves)
    rows = rows_by_cell(jnp.resize(places, (leaves * size, places.shape[1])), size, 1)
    spare = (0, 0), (0, width - size)
    points = jnp.pad(rows % n, spare, mode="edge")  # repeats change no box, and have no weight

    def corners_of(x: Array) -> Array:
        levels = [jnp.stack([x[points].min(axis=1), -x[points].max(axis=1)], axis=1)]
        while len(levels[0]) > 1:
            levels.insert(0, jnp.minimum(levels[0][::2], levels[0][1::2]))
        return jnp.concatenate([levels[0], *levels]) * np.array([[[1], [-1]]], x.dtype)

    low, high = corners_of(x).swapaxes(0, 1)
    spans = jnp.stack([low + high, high - low], axis=1) / 2
    centres, halves = spans[:leaves, :, :, None].swapaxes(0, 1)
    nodes = centres + halves * _basis(dimensions).nodes.astype(x.dtype)[None]
    panels = jnp.concatenate([nodes, x[points].swapaxes(1, 2)])
    rows = jnp.pad(jnp.where(rows < n, rows, -1), spare, constant_values=-1)
    return Hierarchy(rows, panels, spans, corners_of(places))


@compiled(work="one loop")
def _lifted_panels(kernel: Kernel, panels: Array) -> Array:
    features = kernel._lifted(lax.collapse(panels.swapaxes(1, 2), 0, 2))[1]
    return features.reshape(len(panels), panels.shape[2], -1).swapaxes(1, 2)


@compiled(work="chunks")
def panel_weights(tree: Hierarchy, v: Array, errors: Array) -> Array:
    """For v (N, R) whose sums may be off by `errors` (R,): the probes and v, (B, 3 + R, W)."""
    leaves, (degrees, _, inverse, is_highest) = len(tree.rows), _basis(tree.panels.shape[1])
    inverse, scaled = inverse.astype(v.dtype), v * (_MARGIN / errors[None])
    signs = np.random.default_rng(0).choice(np.array([-1, 1], v.dtype), (4093, _PROBES - 1))
    probes = jnp.linalg.norm(scaled, axis=1, keepdims=True) * jnp.resize(signs, (len(v), 2))
    columns = jnp.hstack([scaled.sum(axis=1, keepdims=True), probes, v])
    of_leaves = jnp.where(tree.rows[..., None] >= 0, columns[tree.rows], 0).swapaxes(1, 2)

    def merge(step: Array, weights: Array) -> Array:
        box = leaves - 1 - step
        points, below = (lax.dynamic_slice_in_dim(a, 2 * box, 2) for a in (tree.panels, weights))
        centre, half = get_at(tree.spans, box)[:, :, None]
        unit = (jnp.hstack([*points]) - centre) / jnp.where(half > 0, half, 1)
        values = _chebyshev(unit.clip(-1, 1), int(degrees.max()))
        products = functools.reduce(jnp.multiply, (values[d, i] for i, d in enumerate(degrees)))
        return put_at(weights, box, jnp.hstack([*below]) @ products.T @ inverse)

    weights = repeat(0, leaves - 1, merge, jnp.concatenate([0 * of_leaves, of_leaves]))
    highest = np.linalg.solve(inverse, is_highest[:, None] * inverse).astype(v.dtype)
    probes = jnp.concatenate([weights[:leaves, :_PROBES] @ highest, 0 * of_leaves[:, :_PROBES]])
    return jnp.concatenate([probes, weights[:, _PROBES:]], axis=1)


def _chebyshev(unit: Array, degree: int) -> Array:
    """Shape (degree + 1, *unit.shape)."""

    def step(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (last[1], 2 * unit * last[1] - last[0]), last[0]

    return scan(step, (jnp.ones_like(unit), unit), None, length=degree + 1)[1]


def walk(
    kernel: Kernel, boxes: tuple[Array, Array, Array], targets: Array, mesh: Devices
) -> tuple[Array, Array]:
    """The sums (M, R), and the pairs that each took. `boxes` are corners, features and weights."""
    places, (lifted, features) = kernel.coordinates(targets), kernel._lifted(targets)
    return map_columns(_walk, (lifted, *boxes), (places, features), _CHUNK, mesh)


def _walk(shared: tuple, target: tuple[Array, Array]) -> tuple[Array, Array]:
    (kernel, corners, panels, weights), (place, point) = shared, target
    leaves = len(panels) // 2

    def is_near(box: Array) -> Array:
        low, high = get_at(corners, box)
        gap = squared_norm(place - place.clip(low, high))
        return (box < leaves) & (gap < _LEAST_GAP**2 * squared_norm(high - low))

    def visit(state: tuple) -> tuple:
        box, total, pairs = state
        box = while_loop(is_near, lambda box: 2 * box, box)
        sums = get_at(weights, box) @ pairwise(kernel, get_at(panels, box), point[:, None])
        is_taken = (box >= leaves) | (squared_norm(sums[:_PROBES]) <= 1)
        following = lax.div(box + 1, (box + 1) & ~box)  # the next half above; 1 after the last
        box = jnp.where(is_taken, jnp.where(following > 1, following, 0), 2 * box)
        return box, total + jnp.where(is_taken, sums[_PROBES:], 0), pairs + panels.shape[2]

    start = jnp.int32(1), jnp.zeros_like(weights[0, _PROBES:, 0]), jnp.int32(0)
    return while_loop(lambda state: state[0] > 0, visit, start)[1:]
