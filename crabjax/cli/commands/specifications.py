"""`crabjax fallback`, `per-recruit` and `combine`: the Council's other forms of advice."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary
from crabjax.errors import InputError

Currency = Annotated[
    list[str] | None,
    Option(metavar="NAME=SIZE", help="Also count only mature males from this size. Repeatable."),
]


def fallback(
    survey: Annotated[
        Path, Argument(metavar="SURVEY", help="A table of year, biomass and cv, as for smooth.")
    ],
    natural_mortality: Annotated[float, Option(metavar="M", help="M, which is also F_MSY.")],
    b_msy_years: Annotated[
        str, Option(metavar="YEARS", help="Whose mean is B_MSY, such as 1982:last-1.")
    ],
    equation: Annotated[str, Option(help="Of the catch: linear, exponential or baranov.")],
    flat: Annotated[
        bool, Option("--flat", help="F_OFL is M wherever status exceeds beta.")
    ] = False,
    running_mean: Annotated[
        bool, Option("--running-mean", help="Smooth by a three-year mean, not a random walk.")
    ] = False,
    buffer: options.Buffer = None,
    alpha: Annotated[float, Option(help="The status at which the slope would reach zero.")] = 0.1,
    beta: Annotated[float, Option(help="The status up to which the fishery is closed.")] = 0.25,
    biomass_unit: Annotated[str | None, Option(metavar="UNIT", help="A label, such as t.")] = None,
    start_year: Annotated[int | None, Option(help="The default is the table's first.")] = None,
    end_year: Annotated[int | None, Option(help="The default is the table's last.")] = None,
    zeros: Annotated[str | None, Option(help="na, small_constant or tweedie.")] = None,
    ci_level: Annotated[float | None, Option(help="Of the intervals; 0.95 by default.")] = None,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Give the Tier 4 fallback: an OFL from the last value of a smoothed survey."""
    result = crabjax.fallback(**options.given(locals(), "seed", "as_json"))
    output.finish(result.summary(), as_json, partial(_describe_fallback, out))


def per_recruit(
    run: options.Run,
    currency: Currency = None,
    spr: Annotated[
        list[str] | None, options.listed("Find F at these; 0.35 to 0.65 by default.")
    ] = None,
    curves: Annotated[
        list[str] | None, options.listed("For the maximin: beverton-holt, ricker.")
    ] = None,
    steepness: Annotated[
        list[str] | None, options.listed("For the maximin; 1/2, 2/3, 4/5 by default.")
    ] = None,
    maximin_currencies: Annotated[
        list[str] | None, options.listed("The default is all of them.")
    ] = None,
    posterior: Annotated[
        bool, Option("--posterior", help="Sample too, for each currency's maximum ABC.")
    ] = False,
) -> None:
    """Give yield and spawning biomass per recruit, and the OFL in each currency.

    It works at --parameters, or else fits.
    """
    own = {k: ",".join(v) for k, v in options.given(locals(), "currency", "posterior").items() if v}
    from crabjax.studies.per_recruit import Asked

    run, sizes = replace(run, model=crabjax.load(run.model)), currencies_in(currency)
    Asked.of(run.model, sizes, **own)  # a slip should not wait for the fit
    start = run.call(crabjax.evaluate) if run.parameters and not posterior else run.fit()
    start = run.call(crabjax.sample, start) if posterior else start
    run.show(run.call(crabjax.per_recruit, start, sizes, **own), partial(_describe_curves, run.out))


def currencies_in(texts: list[str] | None) -> dict[str, Any]:
    pairs = [text.rpartition("=") for text in texts or ()]
    sizes = {name.strip(): size for name, _, size in pairs}
    if "" in sizes or len(sizes) < len(pairs):
        raise InputError("Give each currency once, with its name, as in --currency 95mm=95.")
    return sizes


def combine(
    areas: Annotated[
        list[str], Argument(metavar="DIR...", help="Each area's result folder, or its model.")
    ],
    status: Annotated[str, Option(help="pooled or separate: whose status sets F_OFL.")],
    label: Annotated[
        list[str] | None, Option(metavar="TEXT", help="A name for each area, in order.")
    ] = None,
    p_star: Annotated[float, Option(help="Chance that the maximum ABC exceeds the OFL.")] = 0.49,
    buffer: options.Buffer = None,
    history: Annotated[
        Path | None, Option(metavar="FILE", help="Earlier years' rows of the standard tables.")
    ] = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Give one OFL, status and ABC for a stock that is assessed in several areas."""
    own = options.given(locals(), "areas", "label", "as_json")
    if label and not len(set(label)) == len(label) == len(areas):
        raise InputError(f"Give each of the {len(areas)} areas a label of its own, or give none.")
    result = crabjax.combine(dict(zip(label, areas, strict=True)) if label else areas, **own)
    output.finish(result.summary(), as_json, partial(_describe_areas, out))


def _describe_fallback(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report.specifications.fallback import sentences

    yield from (f"{summary['model']}\n", *map(output.paragraph, sentences(summary)), "")
    yield from output.ending(out, "fallback", summary)


def _describe_curves(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report.specifications.per_recruit import sentences

    yield f"{summary['model']}\n"
    columns = {"b_msy": "B_MSY:.6g", "f_msy": "F_MSY:.5g", "status_ratio": "status:.3f"}
    columns |= {"f_ofl": "F_OFL:.5g", "ofl": f"{output.ofl_label(summary)}:.6g", "ofl_se": "se:.3g"}
    columns |= {"max_abc": "maximum ABC:.5g"} if summary["p_star"] else {}
    rows = [{"name": name, **own} for name, own in summary["currencies"].items()]
    yield from output.records(rows, name="Currency:", **columns, abc="ABC:.5g")
    columns = {"f": "F:.5g", "se": "se:.3g", "retained_yield": "yield:.5g"}
    columns |= {f"spr_{name}": f"SPR {name}:.3f" for name in summary["currencies"]}
    rows = [one | {"name": f"{one['rate']} {one['currency']}"} for one in summary["rates"]]
    yield from output.records(rows, name="Rate:", **columns)
    yield from (*map(output.paragraph, sentences(summary)), "")
    yield from output.ending(out, "per-recruit", summary)


def _describe_areas(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report.specifications.areas import sentences

    yield f"{summary['model']}\n"
    columns = {"b_msy": "B_MSY:.6g", "projected_mmb": "projected MMB:.6g"}
    columns |= {"status_ratio": "status:.3f", "f_ofl": "F_OFL:.4g"}
    rows = [*summary["areas"], {**summary, "area": "together"}]
    yield from output.records(rows, area="Area:", **columns, ofl=f"{output.ofl_label(summary)}:.6g")
    yield from (*map(output.paragraph, sentences(summary)), "")
    yield from output.ending(out, "combine", summary)
