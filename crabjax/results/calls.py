"""What happens round every call of the public API."""

import functools
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

from crabjax import runtime
from crabjax.errors import InputError, explained
from crabjax.inference.execution.batch import Progress, silent
from crabjax.store.folder import holding_folders

P = ParamSpec("P")
T = TypeVar("T")


def public(function: Callable[P, T]) -> Callable[P, T]:
    """It has JAX's settings and its result folder to itself, and a study is given a fit."""
    wanted = inspect.signature(function).parameters.get("fit")

    @functools.wraps(function)
    def run(*args: P.args, **options: P.kwargs) -> T:
        given = args[0] if args else options.get("fit")
        if wanted and not isinstance(given, wanted.annotation):
            name = function.__name__
            raise InputError(
                f"{name} takes a fit, as in crabjax.{name}(crabjax.fit(model)), and not a value "
                f"of type {type(given).__name__}."
            )
        try:
            with runtime.computing(), holding_folders():
                return function(*args, **options)
        except OSError as error:
            if error.filename is None:
                raise
            raise explained(error, error.filename, "cannot be used") from None

    return run


@contextmanager
def reporting(wanted: bool | Progress) -> Iterator[Progress]:
    """True gives bars on a terminal or in a notebook, and otherwise a line for each tenth."""
    if not isinstance(wanted, bool) or not wanted:
        yield wanted or silent
        return
    from rich.console import Console

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        tenths: dict[str, int] = {}

        def log(label: str, done: int, total: int) -> None:
            if tenths.get(label) != (tenth := 10 * done // max(total, 1)):
                tenths[label] = tenth
                print(f"{label}: {done}/{total}", file=sys.stderr, flush=True)

        yield log
        return

    from rich import progress

    columns = (progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeElapsedColumn())
    with progress.Progress("{task.description}", *columns, console=console) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def show(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total)

        yield show
