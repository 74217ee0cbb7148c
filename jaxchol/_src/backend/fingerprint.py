"""Tell traced programs apart: two have equal fingerprints only if they are certain to act alike.

A jaxpr's text would not do. It cuts long arrays short, and only names the Python functions in it.
"""

import dataclasses
import sys
from types import FunctionType, MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

_WITH_RULE = ("custom_jvp_call", "custom_vjp_call")
_MOST_RULES = 64


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def fingerprint(program: Any, is_own: bool) -> tuple:
    """Of a jaxpr. The Python functions in one that `is_own` are the library's, and not read."""
    if is_own:
        return _of_jaxpr(program, None)
    # Each derivative rule is traced in turn, as are the rules that it calls, until none is new.
    pending: list = []
    parts, rules = [_of_jaxpr(program, pending)], dict[Any, int]()
    for operation in pending:
        inner: list = []
        try:
            derivative = _of_closed(_derivative(operation), inner)
        except Exception:  # its fault shows if it is ever differentiated
            return (object(),)
        rule = _of_closed(operation.params["call_jaxpr"], []), derivative
        if rule not in rules:
            rules[rule] = len(rules)
            pending += inner
        if len(rules) > _MOST_RULES:
            return (object(),)
        parts.append((rules[rule],))
    return *parts, *rules


def bytes_of(array: Any) -> bytes:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _of_jaxpr(program: Any, with_rules: list | None) -> tuple:
    """`with_rules` collects the operations that have rules; it is None for the library's own."""
    numbers: dict[Any, int] = {}

    def defined(variables: list) -> tuple:
        numbers.update({variable: len(numbers) + i for i, variable in enumerate(variables)})
        return tuple(variable.aval for variable in variables)

    def used(atom: Any) -> Any:
        return (atom.aval, bytes_of(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    parts: list = [defined(program.constvars), defined(program.invars)]
    for operation in program.eqns:
        settings: Any
        if operation.primitive.name in _WITH_RULE:
            # The rule stands in for the derivatives of all that is inside.
            inside = operation.params["call_jaxpr"]
            settings = _of_closed(inside, None if with_rules is None else [])
            if with_rules is not None:
                with_rules.append(operation)
        else:
            settings = tuple(
                (name, _of_callback(value) if name == "callback" else _of(value, with_rules))
                for name, value in sorted(operation.params.items())
            )
        inputs = tuple(map(used, operation.invars))
        parts.append((operation.primitive, settings, inputs, defined(operation.outvars)))
    return *parts, tuple(map(used, program.outvars))


def _of_closed(program: Any, with_rules: list | None) -> tuple:
    constants = tuple(getattr(program, "consts", ()))
    return _of_jaxpr(getattr(program, "jaxpr", program), with_rules), _of(constants, with_rules)


def _of(setting: Any, with_rules: list | None) -> Any:
    if hasattr(setting, "eqns"):
        return _of_closed(setting, with_rules)
    if isinstance(setting, tuple | list):
        return tuple(_of(part, with_rules) for part in setting)
    if isinstance(setting, jax.core.Tracer):
        return object()
    if hasattr(setting, "__array__") and not isinstance(setting, type):
        return np.shape(setting), setting.dtype, bytes_of(setting)
    is_code = callable(setting) and not isinstance(setting, type | jax.sharding.Mesh)
    if (is_code and not _is_of_jax(setting)) or type(setting).__hash__ is None:
        return None if with_rules is None else object()  # what it will do cannot be read
    return setting


def _is_of_jax(function: Any) -> bool:
    """Whether it is one of JAX's fixed functions, such as those of a random generator."""
    module, name = (str(getattr(function, key, "")) for key in ("__module__", "__name__"))
    return module.startswith("jax.") and getattr(sys.modules.get(module), name, None) is function


def _of_callback(callback: Any) -> Any:
    """It reads its variables when the program runs, so it is enough that they are shared."""
    if isinstance(callback, MethodType):
        return _Same(callback.__func__), _Same(callback.__self__)
    if isinstance(callback, FunctionType):
        defaults = *(callback.__defaults__ or ()), *(callback.__kwdefaults__ or {}).values()
        parts = callback.__code__, callback.__globals__, *(callback.__closure__ or ()), *defaults
        return tuple(map(_Same, parts))
    if dataclasses.is_dataclass(callback) and type(callback).__module__.startswith("jax."):
        fields = dataclasses.fields(callback)  # of JAX's wrapper
        return tuple(_of_callback(getattr(callback, field.name)) for field in fields)
    return callback if isinstance(callback, jax.tree_util.PyTreeDef) else _Same(callback)


def _derivative(operation: Any) -> Any:
    """The program that an operation's own rule gives."""
    primitive = operation.primitive

    def differentiated(*inputs: Any) -> Any:
        moving = {i: a for i, a in enumerate(inputs) if jnp.issubdtype(a.dtype, jnp.inexact)}

        def function(values: dict[int, Any]) -> list:
            arguments = (values.get(i, a) for i, a in enumerate(inputs))
            results = primitive.bind(*arguments, **primitive.get_bind_params(operation.params))
            return [a for a in results if jnp.issubdtype(a.dtype, jnp.inexact)]

        if primitive.name == "custom_jvp_call":
            return jax.jvp(function, (moving,), (moving,))
        results, pull_back = jax.vjp(function, moving)
        return results, pull_back(results)

    return jax.make_jaxpr(differentiated)(*(atom.aval for atom in operation.invars))
