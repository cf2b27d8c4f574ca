"""`crabjax fit`"""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

from crabjax.cli import options, output, random
from crabjax.cli.output import Summary, number


def fit(
    model: options.Model,
    parameters: options.Parameters = None,
    bias_correct: Annotated[
        bool, Option("--bias-correct", help="Also give means over the random effects.")
    ] = False,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Estimate the parameters, reference points and OFL, with standard errors."""
    from crabjax.api import fitting

    result = fitting.fit(
        model, parameters, bias_correct=bias_correct, corrected=corrected, device=device, out=out
    )
    output.finish(result.summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield (
        f"{summary['model']}: objective {number(summary['objective'], '.6f')}, "
        f"{summary['n_parameters']} parameters, "
        f"largest gradient {number(summary['max_gradient'], '.2g')}"
    )
    yield from output.origin(summary)
    rows = [
        (label, number(summary[name]), number(summary["standard_errors"][name], ".4g"))
        for name, label in output.reference_points(summary).items()
    ]
    table: list[tuple[str, ...]] = [("", "estimate", "standard error"), *rows]
    if means := summary.get("bias_corrected"):
        column = ["bias-corrected", *(number(means[n]) for n in output.reference_points(summary))]
        table = [(*row, cell) for row, cell in zip(table, column, strict=True)]
    yield from output.table(table)
    yield from random.processes(summary)
    yield from output.faults(summary, summary["ofl"])
    cause = "converged, but failed other checks" if summary["converged"] else "did not converge"
    yield from output.findings(
        summary, "The fit converged.", f"The fit {cause}. Do not use these estimates."
    )
