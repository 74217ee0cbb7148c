"""`jit` for the library's stages, which suits XLA's options and the devices to each call."""

import functools
import gc
import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, Literal, NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from jaxchol._src.backend import cache, devices
from jaxchol._src.backend.control_flow import alike
from jaxchol._src.inputs.checks import is_traced

# The options change the speed, and the results only by rounding. Small problems run for far less
# time than they compile, so each set is for arrays of up to so many rows.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
_PLAIN = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # programs compile side by side instead
}
_UNTHREADED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_OPTIONS: dict[float, dict] = {
    512: _PLAIN | {"xla_backend_optimization_level": 0},
    4096: _WIDE | _PLAIN | {"xla_backend_optimization_level": 1},
    math.inf: _WIDE,
}
_FOR_LARGE: dict[str | None, dict] = {
    "one loop": _OPTIONS[4096],
    "chunks": _WIDE | _PLAIN | _UNTHREADED,
    "scatters": _WIDE | _UNTHREADED,
    None: _OPTIONS[math.inf],
}
_MOST_PROGRAMS = 256  # of a stage, in memory

Work = Literal["one loop", "chunks", "scatters"] | None


def is_outermost() -> bool:
    """Whether a call made here runs at once, outside any `jit`, `grad` or `vmap`.

    The arguments cannot tell: a user's kernel may hold traced values in a closure.
    """
    with jax.core.eval_context():
        outermost = get_opaque_trace_state()
    return get_opaque_trace_state() == outermost


def at_once(name: str, remedy: str, *arguments: Any) -> AbstractContextManager:
    """A context for work that needs its arguments' values, and so refuses traced ones."""
    if is_traced(arguments):
        raise ValueError(f"{name} runs outside jit, grad and vmap. {remedy}")
    return jax.core.eval_context()


def compiled(*static: str, work: Work = None) -> Callable[[Callable], "Stage"]:
    """`jax.jit` with these arguments static. Pass them by keyword.

    A stage whose `work` is "one loop" over columns runs no faster for a longer compilation. Work on
    small "chunks" needs the optimiser, but neither XLA's threads nor its newer emitters. Only
    those compile "scatters" of wide rows as one loop.
    """
    return lambda function: Stage(function, static, work)


class _Call(NamedTuple):
    arguments: tuple
    keywords: dict[str, Any]
    rows: float | None  # which options it gets
    key: str | None  # in the cache


class Stage:
    """A jitted function. If it takes a `mesh`, it gets the devices that were chosen for the call.

    Where those were not the caller's, a direct call returns its result on the default device.
    """

    def __init__(self, function: Callable, static: tuple[str, ...], work: Work) -> None:
        @functools.wraps(function)
        def body(*arguments: Any, **keywords: Any) -> Any:
            run = devices.untyped(functools.partial(function, **keywords), arguments)
            # A GPU would round the factors of a float32 product to 10 bits.
            with jax.default_matmul_precision("highest"):
                return run(*alike(arguments))

        @functools.cache
        def jitted(rows: float | None) -> Any:
            options = {} if rows is None else (_OPTIONS | {math.inf: _FOR_LARGE[work]})[rows]
            known = {name: value for name, value in options.items() if _is_known(name, value)}
            return jax.jit(body, static_argnames=static, compiler_options=known or None)

        self._name, self._jitted = (function.__module__, function.__qualname__), jitted
        self._static = set(static)
        self._pending = list[Future]()
        self._programs: dict[str, Future] = {}  # those that the cache can keep, by its keys

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with suppress(IndexError):  # another thread may take the last
            while self._pending:
                self._pending.pop().exception()  # any error recurs in the call
        call = self._chosen(arguments, keywords)
        program = call.key and (self._programs.get(call.key) or self._start(call))
        with jax.debug_nans(False):  # NaN marks padding, and failures that callers explain
            if program and not program.exception():
                result = program.result()(*arguments)
            else:
                result = self._jitted(call.rows)(*arguments, **call.keywords)
        spread = call.keywords.get("mesh", devices.Spread(None))
        if spread.mesh is not None and not spread.requested and is_outermost():
            return jax.device_put(jax.device_get(result))
        return result

    def prepare(self, *arguments: Any, **keywords: Any) -> None:
        """Compile for such a direct call on another thread, while the caller goes on."""
        call = self._chosen(arguments, keywords)
        if call.key is None:
            self._pending.append(self._start(call))
        elif call.key not in self._programs:
            self._start(call)

    def _start(self, call: _Call) -> Future:
        program, key = Future[Any](), call.key
        if key and (kept := cache.load(key, call.arguments)):
            program.set_result(kept)
        else:
            with jax.debug_nans(False), _collector_paused():
                lowered = self._jitted(call.rows).lower(*call.arguments, **call.keywords)
            has_doubles = jax.config.values["jax_enable_x64"]

            def compile_alike() -> Any:
                with jax.enable_x64(has_doubles), jax.debug_nans(False):
                    return cache.compile_and_keep(key, lowered) if key else lowered.compile()

            program = in_background(compile_alike)
        if key:
            self._programs = dict(list(self._programs.items())[-_MOST_PROGRAMS:]) | {key: program}
        return program

    def _chosen(self, arguments: tuple, keywords: dict[str, Any]) -> _Call:
        outermost = is_outermost()
        if "mesh" in keywords:
            keywords = keywords | {"mesh": devices.chosen(keywords["mesh"], arguments, outermost)}
        if not outermost or jax.default_backend() != "cpu":  # an inner jit cannot have options
            return _Call(arguments, keywords, None, None)
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if getattr(leaf, "ndim", 0)]
        longest = max((max(len(array), array.size // 64) for array in arrays), default=0)
        rows = min(most for most in _OPTIONS if longest <= most)
        stage = self._name, rows, *sorted(keywords.items())
        key = cache.key_of(stage, arguments) if {*keywords} <= self._static else None
        return _Call(arguments, keywords, rows, key)


def in_background(work: Callable[[], Any]) -> Future:
    """Start work on a thread of its own. An executor refuses once the main thread has ended."""
    future = Future[Any]()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run).start()
    except RuntimeError:  # Python 3.12 starts no thread then either
        run()
    return future


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects and little garbage, and collecting is a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this XLA has the option: they come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
