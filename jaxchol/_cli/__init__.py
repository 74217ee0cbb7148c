"""The `jaxchol` command. Heavy imports wait until the arguments are known to be good."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from jaxchol._cli import arguments, messages

_FAILED, _MISUSED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    try:
        options = arguments.parse(sys.argv[1:] if argv is None else argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: messages.warn(str(message))
            importlib.import_module(f"jaxchol._cli.commands.{options.command}").run(options)
        sys.stdout.flush()
    except arguments.UsageError as error:
        return _stop(str(error), _MISUSED)
    except BrokenPipeError:  # as in `jaxchol predict ... | head`; Python flushes again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except OSError as error:
        return _stop(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except ValueError as error:
        return _stop(str(error))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return _stop("out of memory. Use fewer rows, a smaller -k or a smaller --grid.")
    except KeyboardInterrupt:
        return _stop("interrupted.", _INTERRUPTED)
    return 0


def _stop(message: str, status: int = _FAILED) -> int:
    for line in message.split("\n"):  # a table's problems come a line each
        messages.note(f"jaxchol: error: {line}")
    return status
