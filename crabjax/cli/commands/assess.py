"""`crabjax assess`: the whole assessment."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.commands import futures, specifications
from crabjax.cli.output import Summary


def assess(
    run: options.Run,
    jitters: Annotated[
        int, Option(min=0, help="Search for optima at the cost of so many jitters.")
    ] = 20,
    peels: Annotated[int, Option(min=0, help="Refits without the last 1, 2, ... years.")] = 10,
    chains: Annotated[int, Option(min=1, help="Chains to run.")] = 4,
    draws: Annotated[
        int | None,
        Option(min=4, help="From each chain. By default, until they have mixed."),
    ] = None,
    warmup: Annotated[int, Option(min=0, help="Draws to tune each chain with.")] = 200,
    target_accept: Annotated[float, Option(help="Higher means fewer divergences.")] = 0.9,
    skip: Annotated[
        list[str] | None,
        Option(metavar="STUDY", help="A study to leave out, all of them, or sample."),
    ] = None,
    profile: Annotated[
        list[str] | None, Option(metavar="NAME", help="Profile over this instead of the OFL.")
    ] = None,
    p_star: Annotated[float, Option(help="Chance that the maximum ABC exceeds the OFL.")] = 0.49,
    buffer: options.Buffer = None,
    rule: Annotated[
        str | None, Option(metavar="NAME", help="Show the TAC under this state rule, such as 4_1.")
    ] = None,
    large_size: futures.LargeSize = 127.0,
    average_years: futures.AverageYears = None,
    esb: Annotated[
        float | None, Option(help="Effective spawning biomass in million lb, for bristol-bay.")
    ] = None,
    currency: specifications.Currency = None,
    history: Annotated[
        Path | None, Option(metavar="FILE", help="Earlier years' rows of the standard tables.")
    ] = None,
    compare: Annotated[
        list[Path] | None, Option(metavar="DIR", help="An earlier result to show beside this one.")
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Run the whole assessment: fit, OFL, ABC, diagnostics, and with --out a report."""
    own = options.given(locals(), "profile", "currency")
    own["currencies"] = specifications.currencies_in(currency)
    run.show(run.call(crabjax.assess, profiles=profile or (), **own), partial(_describe, run.out))


def _describe(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report import headline

    yield f"{summary['model']}\n"
    yield from output.table(list(headline.key_figures(summary).items()))
    if objections := headline.objections(summary):
        yield from (*(output.paragraph(f"Caution: {text}") for text in objections), "")
    yield from map(output.paragraph, headline.sentences(summary))
    yield ""
    yield from (output.paragraph(f"Note: {note}") for note in headline.notes(summary))
    others = {**summary, "checks": [c for c in summary["checks"] if not headline.is_objection(c)]}
    passed = headline.verdict(summary) if objections else "The result passed its checks."
    yield from output.findings(others, passed, "Do not use this result for advice.")
    yield f"The report is {out / 'report.html'}" if out else "Give --out DIR to write the report."
