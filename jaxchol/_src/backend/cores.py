"""How many cores this process can keep busy, and with how many threads."""

import contextlib
import functools
import importlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import threadpoolctl

_BLAS_LOCK = threading.RLock()


def visible_cores() -> int:
    """Those on which it may be scheduled."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def usable_cores(root: Path = Path("/")) -> int:
    """A container often sees all of its host's cores, but has a quota of time for only a few."""
    return min([visible_cores(), *map(math.ceil, _quotas(root))])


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


def _quotas(root: Path) -> Iterator[float]:
    """In cores, of the process's control groups and those above them, in cgroup v2 and v1."""
    try:
        lines = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        # A container may be told its path on the host, and have that group mounted at the top.
        group = Path(path.lstrip("/"))
        for level in group, *group.parents:
            folder = root / "sys/fs/cgroup" / ("cpu" if controllers else "") / level
            with contextlib.suppress(OSError, ValueError):  # no such group, or a quota of "max"
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0 and period > 0:
                    yield quota / period
