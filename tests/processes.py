"""Run a script in a fresh interpreter, with a time limit."""

import os
import subprocess
import sys

AS_USERS_HAVE_IT = {
    name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "PJRT_NPROC")
}
QUICK = {**os.environ, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}


def run(script, *argument_lists, environment=QUICK):
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", script, *arguments],
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        for arguments in argument_lists or [[]]
    ]
    try:
        for process in processes:
            errors = process.communicate(timeout=240)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
