"""`crabjax residuals` and `reweight`: how well the data are fitted and weighted."""

import math
from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def residuals(run: options.Run) -> None:
    """Fit, then test the residuals of each catch, index and size composition."""
    run.show(run.call(crabjax.residuals, run.fit()), _describe_residuals)


def _describe_residuals(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: objective {number(summary['objective'], '.6f')}\n"
    for kind in ("indices", "catch", "size_compositions", "mean_size"):
        yield from output.records(
            [row for row in summary["statistics"] if row["kind"] == kind],
            series=f"{kind.replace('_', ' ').capitalize()}:",
            n="n:d",
            sdnr="SDNR:.2f",
            sdnr_limit="limit:.2f",
            rmse="RMSE:.3g",
            runs_p="runs p:.3f",
            outliers="beyond 4:d",
        )
    yield from output.records(
        summary["sample_sizes"],
        series="Sample sizes:",
        input_n="mean input:.1f",
        effective_n="effective:.1f",
        francis="Francis:.3g",
        mcallister_ianelli="McAllister-Ianelli:.3g",
    )
    yield from output.findings(summary, "The fit converged.", "The fit did not converge.")


def reweight(
    run: options.Run,
    method: Annotated[str, Option(help="francis or mcallister-ianelli.")] = "francis",
    iterations: Annotated[int, Option(min=1, help="The most refits.")] = 25,
    largest: Annotated[float | None, Option(help="No multiplier exceeds this.")] = None,
) -> None:
    """Fit, then re-weight the size compositions and refit until the weights settle."""
    from crabjax.studies.reweighting import require_reweighting

    limit = math.inf if largest is None else largest
    require_reweighting(method, iterations, limit)
    result = run.call(crabjax.reweight, run.fit(), method, iterations=iterations, largest=limit)
    run.show(result, _describe_reweighting)


def _describe_reweighting(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: {summary['method']} re-weighting\n"
    yield from output.records(
        summary["iterations"],
        iteration="Iteration:d",
        objective="objective:.4f",
        converged="converged:",
        b_msy="B_MSY:.6g",
        ofl=f"{output.ofl_label(summary)}:.6g",
    )
    rows = [(name, number(value, ".4g")) for name, value in summary["multipliers"].items()]
    yield from output.table([("Series", "multiplier of the sample sizes"), *rows])
    yield from output.findings(summary, "The weights settled.", "Do not use these weights.")
