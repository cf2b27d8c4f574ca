"""`crabjax evaluate` and `fit`: a model at given values, or at its estimates."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def evaluate(
    run: options.Run,
    peel: Annotated[int, Option(min=0, help="Leave out this many of the last years.")] = 0,
    laplace: options.Laplace = None,
) -> None:
    """Compute the objective and the reference points at given parameters, without fitting."""
    run.show(run.call(crabjax.evaluate, peel=peel, laplace=laplace), _describe_evaluation)


def _describe_evaluation(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: {summary['n_parameters']} parameters, to {summary['years'][-1]}"
    yield from output.origin(summary)
    terms = [(name, value) for name, value in summary["components"].items() if value != 0]
    terms.append(("Objective", summary["objective"]))
    yield from output.table([(name, number(value, ".6f")) for name, value in terms])
    labels = output.reference_points(summary)
    yield from output.table([(label, number(summary[name])) for name, label in labels.items()])
    yield from output.faults(summary, summary["ofl"])
    yield from output.findings(summary, "Nothing was fitted.", "Do not use these values.")


def fit(
    run: options.Run,
    search: Annotated[
        bool, Option("--search", help="Look for the best of several optima.")
    ] = False,
    starts: Annotated[int, Option(min=0, help="Scattered starts in that search.")] = 10,
    bias_correct: Annotated[
        bool, Option("--bias-correct", help="Also give means over the random effects.")
    ] = False,
    laplace: options.Laplace = None,
) -> None:
    """Estimate the parameters, reference points and OFL, with standard errors."""
    run.show(run.fit(**options.given(locals())), _describe)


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
    yield from _processes(summary)
    yield from _optima(summary)
    yield from output.faults(summary, summary["ofl"])
    cause = "converged, but failed other checks" if summary["converged"] else "did not converge"
    yield from output.findings(
        summary, "The fit converged.", f"The fit {cause}. Do not use these estimates."
    )


def _processes(summary: Summary) -> Iterator[str]:
    """The lines that random processes add to a fit's summary."""
    if "processes" in summary:
        yield from output.records(
            [
                {**row, "label": "{process} ({form}): {quantity}".format(**row)}
                for row in summary["processes"]
            ],
            label="Random process:",
            estimate="estimate:.6g",
            se="standard error:.4g",
            lower_95="2.5%:.4g",
            upper_95="97.5%:.4g",
        )
        yield f"Marginal AIC: {number(summary['marginal_aic'], '.3f')}\n"


def _optima(summary: Summary) -> Iterator[str]:
    """The lines that a search adds."""
    if search := summary.get("search"):
        yield from output.records(
            summary["optima"][:10],
            optimum="Optimum:d",
            objective="objective:.4f",
            ofl="OFL:.5g",
            times_found="times found:d",
            barrier="barrier:.2f",
        )
        yield (
            f"The first fit ended at {number(search['first_objective'], '.4f')}. Optima seen "
            f"within 6 of the best: {search['near_optima']}. The chance that a better one is "
            f"unseen is roughly {search['chance_of_better']:.0%}.\n"
        )
