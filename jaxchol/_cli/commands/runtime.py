"""Start JAX for a command."""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import jaxchol as jc


def start() -> None:
    """Use float64 and every core, and keep compiled code for the next run."""
    import jax

    jc.setup()
    # The cache only saves time, so a full disk or a damaged entry is not worth a message.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def cache_folder() -> Path | None:
    """jaxchol's part of the user's cache folder, if it can be written."""
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    try:
        base = os.environ.get(variable, "")
        folder = (Path(base) if os.path.isabs(base) else Path.home() / usual) / "jaxchol"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
