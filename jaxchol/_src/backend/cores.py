"""How many cores this process can keep busy, and with how many threads."""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Iterator

import joblib
import threadpoolctl

_BLAS_LOCK = threading.RLock()


def visible_cores() -> int:
    """Those on which it may be scheduled."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_cores() -> int:
    """A container often sees all of its host's cores, but has a quota of time for only a few."""
    return joblib.cpu_count()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many short LAPACK calls, which are up to ten times slower on threads that share cores.

    NumPy and SciPy each bring threads that spin between calls, and XLA has its own.
    """
    with _BLAS_LOCK, _blas().limit(limits=1, user_api="blas"):  # the limit is the process's
        yield


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only loaded libraries are found
    return threadpoolctl.ThreadpoolController()
