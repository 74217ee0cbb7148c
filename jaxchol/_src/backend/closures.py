"""Turn the user's code into a pytree: a fixed program, and the arrays that it closes over.

`jit` knows a function by its identity. It would miss a module that has changed in place, and could
not differentiate in a traced value that the function closes over.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxchol._src.backend.control_flow import is_tracked
from jaxchol._src.backend.fingerprint import bytes_of, fingerprint


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function that equals any other that does the same, so that they share compilations."""

    run: Callable = dataclasses.field(compare=False)
    fingerprint: Any
    # One that holds in another process too. The user's code has none.
    lasting_fingerprint: Any = dataclasses.field(default=None, compare=False)
    # Whether it closes over a traced value whose type has a mesh, and so cannot run in `shard_map`.
    is_placed: bool = False

    def __call__(self, *arguments: Any) -> Any:
        return self.run(*arguments)


def is_real(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def split(tree: Any) -> tuple[list, Callable[[list], Any]]:
    """The floating-point leaves, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    count = len(leaves)
    held = {i: leaf for i, leaf in enumerate(leaves) if not is_real(leaf)}

    def joined(values: list) -> Any:
        rest = iter(values)
        merged = [held[i] if i in held else next(rest) for i in range(count)]
        return jax.tree.unflatten(structure, merged)

    return list(filter(is_real, leaves)), joined


def bound(function: Callable, parameters: Any) -> jax.tree_util.Partial:
    """`partial(function, parameters)` with only arrays for leaves. Call it outside `compiled`."""
    values, joined = split(parameters)
    held = [leaf for leaf in jax.tree.leaves(parameters) if not is_real(leaf)]
    identity = function, jax.tree.structure(parameters), *map(id, held)
    run = _Program(lambda values, *arguments: function(joined(values), *arguments), identity)
    return jax.tree_util.Partial(run, values)


def closed(
    function: Callable, parameters: Any, *examples: Any, is_own: bool = False
) -> jax.tree_util.Partial:
    """`partial(function, parameters)` as it is now, for arguments shaped like the `examples`.

    A function `is_own` if it is the library's, and returns any code of the user's that it runs as
    a closed function. Only then can the programs that call it be kept on disk.
    """
    values, joined = split(parameters)

    def call(values: list, *arguments: Any) -> Any:
        return function(joined(values), *arguments)

    if is_tracked():  # a program's types would be fixed, so it is traced at every use
        return jax.tree_util.Partial(call, values)
    # Without the mesh in their types. A jitted step's results have one, and `shard_map` another.
    types = jax.tree.map(_plain_type, (values, *examples))
    program, shapes = jax.make_jaxpr(call, return_shape=True)(*types)
    structure, code = jax.tree.structure(shapes), fingerprint(program.jaxpr, is_own)
    run: Callable = functools.partial(_evaluate, program.jaxpr, structure)
    if is_own:
        identity = hashlib.sha256(repr(code).encode()).hexdigest(), structure
        return jax.tree_util.Partial(_Program(run, identity, identity), [*program.consts], values)
    is_placed = any(not constant.aval.sharding.mesh.empty for constant in program.jaxpr.constvars)
    run = _Program(run, (code, structure), None, is_placed)
    return jax.tree_util.Partial(run, [*program.consts], values)


def _plain_type(leaf: Any) -> Any:
    if not isinstance(leaf, jax.Array):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=jax.typeof(leaf).weak_type)


def snapshot(tree: Any) -> tuple:
    """Equal for two pytrees with the same programs and values."""
    return jax.tree.structure(tree), *map(bytes_of, jax.tree.leaves(tree))


def _evaluate(program: Any, structure: Any, constants: list, *arguments: Any) -> Any:
    results = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(structure, results)
