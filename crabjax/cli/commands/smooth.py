"""`crabjax smooth`: a survey index, smoothed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def smooth(
    survey: Annotated[
        Path,
        Argument(
            metavar="SURVEY",
            help="A table of year, biomass, cv (and strata); an rwout.rep; or an options.json.",
        ),
    ],
    start_year: Annotated[int | None, Option(help="The default is the table's first.")] = None,
    end_year: Annotated[int | None, Option(help="The default is the table's last.")] = None,
    cpue: Annotated[Path | None, Option(metavar="FILE", help="A second index.")] = None,
    use_cpue: Annotated[
        bool | None,
        Option("--use-cpue/--no-use-cpue", help="Whether to fit an rwout.rep's longline survey."),
    ] = None,
    zeros: Annotated[str | None, Option(help="na, small_constant or tweedie.")] = None,
    ci_level: Annotated[float | None, Option(help="Of the intervals; 0.95 by default.")] = None,
    compare: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Other options for the same survey, to compare by AIC."),
    ] = None,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Smooth a survey index with a random walk, as the R package rema does."""
    from crabjax.store.files import plain

    given: dict[str, Any] = {"start_year": start_year, "end_year": end_year, "zeros": zeros}
    given |= {"ci_level": ci_level, "use_cpue": use_cpue, "device": device}
    fit = crabjax.smooth(survey, cpue, out=out, **given)
    summary = fit.summary()
    if compare:
        table = fit.compare(*(crabjax.smooth(other, cpue, **given) for other in compare))
        summary["aic_comparison"] = plain(table.to_dict("records"))
        summary["trusted"] = bool(table["converged"].all())
    output.finish(summary, as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield (
        f"{summary['model']}: negative log-likelihood {number(summary['nll'], '.6f')}, "
        f"AIC {number(summary['aic'], '.2f')}\n"
    )
    limits = [f"{side} {100 * summary['ci_level']:g}%" for side in ("lower", "upper")]
    rows = [
        (
            f"{p['name']}[{p['strata']}]" + (" (fixed)" if p["fixed"] else ""),
            *(number(p[key]) for key in ("estimate", "std_err", "lci", "uci")),
        )
        for p in summary["parameters"]
    ]
    yield from output.table([("", "estimate", "standard error", *limits), *rows])

    total = summary["total_biomass"]
    series = zip(summary["years"], total["pred"], total["pred_lci"], total["pred_uci"], strict=True)
    rows = [(str(year), *(number(value, ".7g") for value in values)) for year, *values in series]
    yield from output.table([("Year", "total biomass", *limits), *rows])

    shares = summary["proportion_biomass_by_strata"]
    if len(shares) > 1:
        rows = [(name, number(share[-1], ".4f")) for name, share in shares.items()]
        yield from output.table([("Stratum", f"share in {summary['years'][-1]}"), *rows])
    if "aic_comparison" in summary:
        rows = [
            (
                row["model_name"] + ("" if row["converged"] else " (did not converge)"),
                str(row["n_parameters"]),
                *(number(row[key], ".2f") for key in ("aic", "delta_aic")),
            )
            for row in summary["aic_comparison"]
        ]
        yield from output.table([("Model", "parameters", "AIC", "difference"), *rows])
    for note in summary["notes"]:
        yield output.paragraph(f"Note: {note}")
    for failure in summary["failures"]:
        yield output.paragraph(f"Failed: {failure}.")
    yield "The fit converged." if summary["converged"] else "The fit did not converge."
    if summary["converged"] and not summary["trusted"]:
        yield "A model in the comparison did not converge."
