"""Thin commands over the Python API. Each imports it only when it runs."""

import atexit
import gc
import io
import os
import sys


def main() -> None:
    # The matrices are small, and idle BLAS threads would spin on the workers' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Searching JAX's and pandas' objects for garbage would take a third of a short command.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    from crabjax.cli.app import app

    app(prog_name="crabjax")
