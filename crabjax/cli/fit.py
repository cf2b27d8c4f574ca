"""`crabjax fit`"""

from collections.abc import Iterator

from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def fit(
    model: options.Model,
    parameters: options.Parameters = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Estimate the parameters, reference points and OFL, with standard errors."""
    from crabjax.api import fitting

    result = fitting.fit(model, parameters, corrected=corrected, device=device, out=out)
    output.finish(result.summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield (
        f"{summary['model']}: objective {number(summary['objective'], '.6f')}, "
        f"{summary['n_parameters']} parameters, "
        f"largest gradient {number(summary['max_gradient'], '.2g')}\n"
    )
    rows = [
        (label, number(summary[name]), number(summary["standard_errors"][name], ".4g"))
        for name, label in output.reference_points(summary).items()
    ]
    yield from output.table([("", "estimate", "standard error"), *rows])
    yield from output.faults(summary, summary["ofl"])
    yield from output.findings(
        summary, "The fit converged.", "The fit did not converge. Do not use these estimates."
    )
