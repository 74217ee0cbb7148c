"""Time a computation apart from its compilation."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax

T = TypeVar("T")

_LONGEST_REPEATED = 1.0  # seconds


class Timed(NamedTuple, Generic[T]):
    value: T
    seconds: float
    compile_seconds: float


def timed(call: Callable[[], T]) -> Timed[T]:
    """Time a second `call`, since the first compiles and imports.

    A long call is not repeated, but has its compilation taken off.
    """
    first = timed_once(call)
    if first.seconds > _LONGEST_REPEATED:
        return first
    second = timed_once(call)
    return second._replace(compile_seconds=first.compile_seconds + second.compile_seconds)


def timed_once(call: Callable[[], T]) -> Timed[T]:
    """Split the wall-clock time of one call into JAX's tracing and compiling, and the rest."""
    with _compilations() as spans:
        start = time.perf_counter()
        value = jax.block_until_ready(call())
        total = time.perf_counter() - start
    compiling, reached = 0.0, 0.0
    for begin, end in sorted(spans):  # traces nest
        compiling += max(end - max(begin, reached), 0)
        reached = max(reached, end)
    return Timed(value, total - compiling, compiling)


@contextlib.contextmanager
def _compilations() -> Iterator[list[tuple[float, float]]]:
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield spans
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def time_columns(stages: dict[str, Timed]) -> dict[str, float]:
    """The seconds of each stage, their total, and the total that compilation took."""
    columns = {f"{name}_seconds": stage.seconds for name, stage in stages.items()}
    compiling = sum(stage.compile_seconds for stage in stages.values())
    return columns | {"seconds": sum(columns.values()), "compile_seconds": compiling}
