"""`crabjax retro`"""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number

_LABELS = {"mmb": "MMB", "recruitment": "recruitment"}


def retro(
    model: options.Model,
    peels: Annotated[int, Option(min=1, help="Refit without the last 1, 2, ... years.")] = 10,
    parameters: options.Parameters = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Fit, refit without the last years, and give Mohn's rho."""
    from crabjax.inference.problem import peeled
    from crabjax.results import fit as fitting
    from crabjax.results import setup as models
    from crabjax.studies import retrospective

    loaded = crabjax.load(model)
    # Too long a peel should not wait for the fit.
    peeled(models.Setup.of(loaded, parameters, corrected).problem(), peels)
    fit = fitting.fit(loaded, parameters, corrected=corrected, device=device, out=out)
    result = retrospective.retro(fit, peels, device=device, scheduler=scheduler, out=out)
    output.finish(result.summary(), as_json, _describe)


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
