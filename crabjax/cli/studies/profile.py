"""`crabjax profile`: a likelihood profile."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number
from crabjax.errors import InputError

_SHOWN = 8  # components; the result folder and the JSON have them all


def profile(
    run: options.Run,
    over: Annotated[
        str, Option(metavar="NAME", help="A parameter, or a quantity such as ofl or b_msy.")
    ],
    values: Annotated[
        str | None, Option(metavar="A,B,...", help="The natural values to hold it at.")
    ] = None,
    points: Annotated[int, Option(min=2, help="Without values: so many around the estimate.")] = 9,
    search: options.Search = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit, then profile the likelihood and its components over a parameter or a quantity."""
    from crabjax.studies.profile import require_grid

    try:
        grid = None if values is None else [float(value) for value in values.split(",")]
    except ValueError:
        raise InputError(f"--values takes numbers such as 0.2,0.25,0.3, not {values!r}.") from None
    require_grid(grid, points)
    if not (fit := run.fit(search=search)).converged:
        output.finish({**fit.summary(), "points": []}, run.as_json, _describe_failure)
    run.show(
        run.call(
            crabjax.profile, fit, over, grid, points=points, search=search, scheduler=scheduler
        ),
        _describe,
    )


def _describe_failure(summary: Summary) -> Iterator[str]:
    return output.findings(summary, "", "The fit did not converge, so there is no profile.")


def _describe(summary: Summary) -> Iterator[str]:
    how = "estimated" if summary["estimated"] else "fixed"
    yield f"{summary['model']}: {summary['over']} is {how} at {number(summary['estimate'])}\n"
    yield from output.records(
        summary["points"],
        value="Value:.6g",
        objective="objective:.6f",
        change="change:.3f",
        converged="converged:",
        ofl=f"{output.ofl_label(summary)}:.6g",
    )
    if points := [point for point in summary["points"] if point["converged"]]:
        terms = {name: [p["components"][name] for p in points] for name in points[0]["components"]}
        widest = sorted(terms, key=lambda name: min(terms[name]) - max(terms[name]))[:_SHOWN]
        rows = [(n, *(number(v - min(terms[n]), ".2f") for v in terms[n])) for n in widest]
        heading = ("Components that change most", *(number(p["value"], ".4g") for p in points))
        yield from output.table([heading, *rows])
    low, high = ("not reached" if end is None else number(end) for end in summary["interval"])
    yield f"95% profile interval: lower end {low}, upper end {high}\n"
    yield from output.findings(summary, "Every fit converged.", "Not every fit converged.")
