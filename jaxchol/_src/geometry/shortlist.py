"""The nearest points found so far, in a form that makes adding one cheap."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxchol._src.backend.control_flow import get_at, put_at


class Shortlist(NamedTuple):
    """A key is a squared distance whose last few bits name the slot of its row.

    Only the keys are kept sorted, so that an insertion is one minimum and one maximum.
    """

    keys: Array  # (W,) rising
    rows: Array  # (W,) by slot

    @classmethod
    def empty(cls, width: int, dtype: np.dtype) -> "Shortlist":
        most = np.finfo(dtype).max.view(_whole(dtype)) & ~_slot_bits(width)
        keys = (most + np.arange(width, dtype=most.dtype)).view(dtype)
        return cls(jnp.asarray(keys), jnp.full(width, -1, jnp.int32))

    def rounded(self, distances: Array) -> Array:
        """As keys hold them. Zero rises a little, since XLA would flush its slot away."""
        tiny = jnp.finfo(distances.dtype).tiny
        bits = _bits(jnp.where(distances < tiny, tiny, distances))
        return lax.bitcast_convert_type(bits & ~_slot_bits(len(self.rows)), distances.dtype)

    def reach(self, count: Array) -> Array:
        """The `rounded` distance that a point must beat to be among the `count` nearest."""
        return self.rounded(get_at(self.keys, count - 1))

    def with_point(self, distance: Array, row: Array) -> "Shortlist":
        """In place of the farthest, if the `rounded` distance is less than that one's."""
        slot = _bits(self.keys[-1]) & _slot_bits(len(self.rows))
        key = lax.bitcast_convert_type(_bits(distance) | slot, distance.dtype)
        lesser = jnp.where(self.keys < key, self.keys, key)
        before = jnp.concatenate([jnp.zeros(1, key.dtype), self.keys[:-1]])
        row = jnp.where(key < self.keys[-1], row, get_at(self.rows, slot))
        return Shortlist(jnp.where(before > lesser, before, lesser), put_at(self.rows, slot, row))

    def nearest_first(self) -> Array:
        return self.rows[(_bits(self.keys) & _slot_bits(len(self.rows))).astype(jnp.int32)]


def _whole(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"int{8 * dtype.itemsize}")


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, _whole(values.dtype))


def _slot_bits(width: int) -> int:
    return 2 ** (width - 1).bit_length() - 1
