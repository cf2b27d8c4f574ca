"""`crabjax evaluate`"""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def evaluate(
    model: options.Model,
    parameters: options.Parameters = None,
    peel: Annotated[int, Option(min=0, help="Leave out this many of the last years.")] = 0,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Compute the objective and the reference points at given parameters, without fitting."""
    from crabjax.api import fitting

    result = fitting.evaluate(
        model, parameters, peel=peel, corrected=corrected, device=device, out=out
    )
    output.finish(result.summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: {summary['n_parameters']} parameters, to {summary['years'][-1]}"
    yield from output.origin(summary)
    terms = [(name, value) for name, value in summary["components"].items() if value != 0]
    terms.append(("Objective", summary["objective"]))
    yield from output.table([(name, number(value, ".6f")) for name, value in terms])
    labels = output.reference_points(summary)
    yield from output.table([(label, number(summary[name])) for name, label in labels.items()])
    yield from output.faults(summary, summary["ofl"])
    yield from output.findings(summary, "Nothing was fitted.", "Do not use these values.")
