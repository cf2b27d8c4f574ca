"""`crabjax laplace-check`: a check of the Laplace approximation by simulation."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary


def laplace_check(
    run: options.Run, replicates: Annotated[int, Option(help="Data sets to simulate.")] = 100
) -> None:
    """Fit a model with random effects, and check the Laplace approximation by simulation."""
    from crabjax.studies.laplace_check import require_replicates

    run = replace(run, model=crabjax.load(run.model))
    require_replicates(run.model, replicates, run.seed)
    run.show(run.call(crabjax.laplace_check, run.fit(), replicates), _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: {summary['replicates']} data sets. SDs are on the log scale.\n"
    yield from output.records(
        summary["parameters"],
        name="Parameter:",
        bias="bias:+.3g",
        error="simulation error:.2g",
        se="standard error:.3g",
        p_value="p:.3f",
    )
    yield from output.findings(
        summary, "The check is complete.", "This check is not to be trusted."
    )
