"""`crabjax jitter`"""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def jitter(
    model: options.Model,
    runs: Annotated[int, Option(min=1, help="Refits from scattered start values.")] = 20,
    fraction: Annotated[float, Option(help="How widely they are scattered.")] = 0.3,
    parameters: options.Parameters = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Fit, refit from scattered start values, and list the optima found."""
    from crabjax.results import fit as fitting
    from crabjax.studies import jitter as jittering

    jittering.require_jitter(runs, fraction, seed)
    fit = fitting.fit(model, parameters, corrected=corrected, device=device, out=out)
    result = jittering.jitter(
        fit, runs, fraction=fraction, seed=seed, device=device, scheduler=scheduler, out=out
    )
    output.finish(result.summary(), as_json, _describe)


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
