"""`crabjax index`: a spatio-temporal index from a survey's hauls."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary


def _switch(name: str, text: str) -> object:
    return Option(f"--{name}/--no-{name}", help=text, show_default=False)


def index(
    hauls: Annotated[
        Path, Argument(metavar="HAULS", help="A table of hauls, or an options.json that names one.")
    ],
    grid: Annotated[
        Path | None,
        Option(metavar="FILE", help="The cells to sum. By default, those near stations."),
    ] = None,
    family: Annotated[
        str | None, Option(help="tweedie (the default), delta-gamma or poisson-link.")
    ] = None,
    spatiotemporal: Annotated[
        str | None, Option(metavar="FORM", help="Yearly fields: iid (the default), ar1, rw or off.")
    ] = None,
    covariate: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column of both tables. Repeatable.")
    ] = None,
    year_effects: Annotated[
        bool | None, _switch("year-effects", "A mean for each year, by default.")
    ] = None,
    anisotropy: Annotated[
        bool | None, _switch("anisotropy", "Ranges by direction, by default.")
    ] = None,
    spatial: Annotated[
        bool | None, _switch("spatial", "A field that years share, by default.")
    ] = None,
    knots: Annotated[
        int | None, Option(help="Inner vertices of the mesh; up to 120 by default.")
    ] = None,
    mesh: Annotated[
        Path | None, Option(metavar="DIR", help="A folder with vertices.csv and triangles.csv.")
    ] = None,
    area: Annotated[float | None, Option(help="Scale the grid to this many km².")] = None,
    unit: Annotated[str | None, Option(help="That of the catch, such as kg.")] = None,
    utm_zone: Annotated[int | None, Option(help="By default, that of the hauls.")] = None,
    folds: Annotated[int, Option(help="Cross-validate, in this many folds.")] = 0,
    parameters: Annotated[
        Path | None, Option(metavar="FILE", help="Start values: a table, or JSON as --json prints.")
    ] = None,
    optimise: Annotated[
        bool, _switch("optimise", "Or else use the start values as they are.")
    ] = True,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Fit a spatio-temporal index to a survey's hauls, as the R package sdmTMB does."""
    own = options.given(locals(), "covariate", "as_json")
    found = crabjax.index(**own, covariates=covariate or None)
    output.finish(found.summary(), as_json, partial(_describe, out))


def _describe(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report.items import amount
    from crabjax.report.survey_index import sentences

    yield f"{summary['model']}\n"
    yield from map(output.paragraph, sentences(summary))
    yield ""
    yield from output.records(
        summary["derived"], name=":", estimate="estimate:.6g", se="standard error:.4g"
    )
    amounts = ("bias_corrected", "estimate", "design_based")
    yield from output.records(
        [row | {key: amount(row[key], 7) or None for key in amounts} for row in summary["index"]],
        year="Year:d",
        bias_corrected="corrected index:s",
        estimate="uncorrected:s",
        log_se="SE of log:.4f",
        design_based="design-based:s",
        design_cv="its CV:.3f",
    )
    yield from output.ending(out, "index", summary)
