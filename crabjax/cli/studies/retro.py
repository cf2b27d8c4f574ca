"""`crabjax retro`: retrospective peels."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number

_LABELS = {"mmb": "MMB", "recruitment": "recruitment"}


def retro(
    run: options.Run,
    peels: Annotated[int, Option(min=1, help="Refit without the last 1, 2, ... years.")] = 10,
    search: options.Search = False,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit, refit without the last years, and give Mohn's rho."""
    from crabjax.results.setup import Setup

    run = replace(run, model=crabjax.load(run.model))
    run.call(Setup.of).problem().peeled(peels)  # too long a peel should not wait for the fit
    fit = run.fit(search=search)
    run.show(run.call(crabjax.retro, fit, peels, search=search, scheduler=scheduler), _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: the full fit has objective {number(summary['objective'], '.6f')}\n"
    series = list(summary["mohns_rho"])
    yield from output.records(
        summary["peels"],
        peel="Peel:d",
        last_year="last year:d",
        objective="objective:.4f",
        converged="converged:",
        ofl=f"{output.ofl_label(summary)}:.6g",
        **{f"{name}_difference": f"{_LABELS[name]}:+.3f" for name in series},
    )
    rhos = (f"{number(summary['mohns_rho'][name], '+.3f')} for {_LABELS[name]}" for name in series)
    yield f"Mohn's rho: {', '.join(rhos)}"
    kept = "keeps" if summary["peel_keeps_next_survey"] else "loses"
    survey = f" Each peel {kept} the survey that followed its last year."
    yield output.paragraph(summary["sign_convention"] + survey) + "\n"
    yield from output.faults(summary, summary["ofl"])
    yield from output.findings(
        summary,
        "Every fit converged.",
        "Not every fit converged or passed its checks. Mohn's rho leaves out failed peels, and is "
        "not to be trusted.",
    )
