"""Turn the user's code into a pytree: a fixed program, and the arrays that it closes over.

`jit` knows a function by its identity. It would miss a module that has changed in place, and could
not differentiate in a traced value that the function closes over.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxchol._src.backend import varying
from jaxchol._src.backend.fusing import operations


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function that equals any other that does the same, so that they share compilations."""

    run: Callable = dataclasses.field(compare=False)
    fingerprint: Any
    is_own: bool = False  # whether the user's code in it, if any, shows in what it returns

    @property
    def lasting_fingerprint(self) -> Any:
        """One that holds in another process, where the user's code may have changed."""
        return self.fingerprint if self.is_own else None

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
        return jax.tree.unflatten(
            structure, [held[i] if i in held else next(rest) for i in range(count)]
        )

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
    """`partial(function, parameters)` as it is now, for arguments shaped like the `examples`."""
    values, joined = split(parameters)

    def call(values: list, *arguments: Any) -> Any:
        return function(joined(values), *arguments)

    if varying.is_tracked():  # a program's types would be fixed, so it is traced at every use
        return jax.tree_util.Partial(call, values)
    program, shapes = jax.make_jaxpr(call, return_shape=True)(values, *examples)
    run = functools.partial(_evaluate, program.jaxpr, jax.tree.structure(shapes))
    fingerprint = _fingerprint(program.jaxpr), jax.tree.structure(shapes)
    return jax.tree_util.Partial(_Program(run, fingerprint, is_own), list(program.consts), values)


def snapshot(tree: Any) -> tuple:
    """Equal for two pytrees with the same programs and values."""
    return jax.tree.structure(tree), *map(_bytes, jax.tree.leaves(tree))


def _bytes(array: Any) -> bytes:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _evaluate(program: Any, structure: Any, constants: list, *arguments: Any) -> Any:
    results = jax.core.eval_jaxpr(program, constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(structure, results)


def _fingerprint(program: Any) -> tuple:
    """The text, then what that leaves out: numbers in full, and where custom rules come from."""
    atoms, origins = list(program.outvars), []
    numbers: list = []
    for operation in operations(program):
        atoms += operation.invars
        for value in jax.tree.leaves(operation.params):
            numbers += getattr(value, "consts", ())
            origins.append(getattr(getattr(value, "debug_info", None), "func_src_info", None))
    numbers += [atom.val for atom in atoms if isinstance(atom, Literal)]
    return str(program), *origins, *map(_bytes, numbers)
