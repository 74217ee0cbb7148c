"""Import the user's own code, by the name that a config gives."""

import importlib
from pathlib import Path
from typing import Any

from experiments._running.base import Stop
from experiments._running.checksums import note_source


def named_object(name: str) -> Any:
    """From "module:attribute". The module must be in the working folder, or on Python's path."""
    path, _, attribute = name.partition(":")
    try:
        module = importlib.import_module(path)
    except (ImportError, ValueError, TypeError) as error:
        advice = "Put the module in the working folder, or its folder in PYTHONPATH."
        raise Stop(f"Cannot import {path!r} ({error}). {advice}") from None
    if not hasattr(module, attribute):
        raise Stop(f'{path} has no {attribute!r}. Write the name as "module:attribute".')
    if module.__file__:
        note_source(Path(module.__file__))
    return getattr(module, attribute)
