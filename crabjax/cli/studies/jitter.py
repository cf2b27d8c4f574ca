"""`crabjax jitter`: refits from scattered start values."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def jitter(
    run: options.Run,
    runs: Annotated[int, Option(min=1, help="Refits from scattered start values.")] = 20,
    fraction: Annotated[float, Option(help="How widely they are scattered.")] = 0.3,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit, refit from scattered start values, and list the optima found."""
    from crabjax.studies.jitter import require_jitter

    require_jitter(runs, fraction, run.seed)
    run.show(
        run.call(crabjax.jitter, run.fit(), runs, fraction=fraction, scheduler=scheduler), _describe
    )


def _describe(summary: Summary) -> Iterator[str]:
    runs = summary["runs"]
    yield (
        f"{summary['model']}: {sum(run['converged'] for run in runs)} of {len(runs)} runs "
        f"converged; the reported fit has objective {number(summary['objective'], '.6f')}\n"
    )
    yield from output.records(
        summary["optima"],
        optimum="Optimum:d",
        objective="objective:.6f",
        runs="runs:d",
        reported="reported fit:",
        b_msy="B_MSY:.6g",
        ofl=f"{output.ofl_label(summary)}:.6g",
    )
    shown = []
    for optimum in range(2, 6):
        shown += [row for row in summary["differences"] if row["optimum"] == optimum][:3]
    yield from output.records(
        shown,
        name="What separates it from the best:",
        optimum="optimum:d",
        value="there:.5g",
        best="at the best:.5g",
        distance="standard errors:+.1f",
    )
    good = "A run beat the reported fit." if summary["beats_fit"] else "No run beat the fit."
    yield from output.findings(summary, good, "The jitter failed, and shows nothing.")
