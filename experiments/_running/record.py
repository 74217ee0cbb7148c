"""record.json: the resolved config, and the data, code and hardware of each run that added rows."""

import datetime
import json
import os
import platform
import re
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from experiments._running import checksums
from experiments._running.base import Base, Stop
from experiments._running.results import write_whole

_PACKAGES = ("jaxchol", "jax", "jaxlib", "numpy", "scipy", "pandas", "rdata", "mlxtend", "gpboost")


def earlier_runs(path: Path, config: dict[str, Any], experiment: Base) -> list[dict[str, Any]]:
    """The runs that made the folder's rows, if they had these data and config but for its grid."""
    advice = "Pass --restart to replace its results, or --out to keep them."
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        before, runs = record["config"], record["runs"]
    except (OSError, ValueError, KeyError):
        raise Stop(f"{path.parent} has results, but no readable {path.name}. {advice}") from None
    settings = [key for key in before | config if key not in experiment.grid]
    if changed := [key for key in settings if before.get(key) != config.get(key)]:
        raise Stop(f"{path.parent} was run with other values of {', '.join(changed)}. {advice}")
    for name, checksum in checksums.of_data(experiment.data).items():
        if any(run.get("checksums", {}).get(name, checksum) != checksum for run in runs):
            raise Stop(f"{name} has changed since the rows in {path.parent} were made. {advice}")
    return runs


def write_record(
    path: Path, config: dict[str, Any], data: Path, earlier: list[dict[str, Any]]
) -> None:
    run = {
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "data": str(data),
        "checksums": checksums.of_data(data),
        "code": checksums.of_code(),
        "versions": {"python": platform.python_version()} | _versions(),
        "hardware": {
            "system": platform.platform(),
            "processor": _processor(),
            "cores": os.cpu_count(),
            "memory_gb": memory_gb(),
            "devices": [device.device_kind for device in jax.devices()],
        },
    }
    write_whole(path, json.dumps({"config": config, "runs": [*earlier, run]}, indent=2) + "\n")


def memory_gb() -> float | None:
    if not hasattr(os, "sysconf"):
        return None
    return round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9, 1)


def _versions() -> dict[str, str]:
    return {
        name: found.version for name in _PACKAGES for found in metadata.distributions(name=name)
    }


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    model = description.exists() and re.search(r"model name\s*: (.*)", description.read_text())
    return model[1] if model else platform.processor()
