"""Run a script in a fresh interpreter, with a time limit."""

import os
import subprocess
import sys

QUICK = dict(os.environ)  # with the settings of conftest.py
AS_USERS_HAVE_IT = {
    name: value for name, value in QUICK.items() if not name.startswith(("JAX_", "XLA_", "PJRT_"))
}


def run(script, *argument_lists, environment=QUICK, seconds=240):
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
            errors = process.communicate(timeout=seconds)[1]
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
