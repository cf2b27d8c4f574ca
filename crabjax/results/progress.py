"""Progress of long runs, on stderr."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from crabjax.inference.execution.batch import Progress, silent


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
