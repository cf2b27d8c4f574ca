"""Thin commands over the Python API. Each imports it only when it runs."""

import os


def main() -> None:
    # The matrices are small, and idle BLAS threads would spin on the workers' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from crabjax.cli.app import app

    app(prog_name="crabjax")
