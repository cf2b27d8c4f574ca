"""`crabjax retro`"""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def retro(
    model: options.Model,
    peels: Annotated[int, Option(min=1, help="Refit without the last 1, 2, ... years.")] = 10,
    parameters: options.Parameters = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Fit, refit without the last years, and give Mohn's rho."""
    from crabjax.api import fitting, models, retrospective
    from crabjax.studies.retrospective import peel

    loaded = models.load(model)
    peel(
        models.Setup.of(loaded, None, False).problem(), peels
    )  # too long a peel should not wait for the fit
    fit = fitting.fit(loaded, parameters, corrected=corrected, device=device, out=out)
    result = retrospective.retro(fit, peels, device=device, out=out)
    output.finish(result.summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: the full fit has objective {number(summary['objective'], '.6f')}\n"
    ofl = f"OFL ({summary['units']['biomass']})"
    rows = [("Peel", "last year", "objective", "converged", ofl, "MMB", "recruitment")]
    rows += [
        (
            str(peel["peel"]),
            str(peel["last_year"]),
            number(peel["objective"], ".4f"),
            "yes" if peel["converged"] else "NO",
            number(peel["ofl"]),
            number(peel["mmb_difference"], "+.3f"),
            number(peel["recruitment_difference"], "+.3f"),
        )
        for peel in summary["peels"]
    ]
    mmb, recruitment = (number(summary["mohns_rho"][s], "+.3f") for s in ("mmb", "recruitment"))
    yield from output.table([*rows, ("Mohn's rho", "", "", "", "", mmb, recruitment)])
    yield output.paragraph(summary["sign_convention"]) + "\n"
    yield from output.faults(summary, summary["ofl"])
    yield from output.findings(
        summary,
        "Every fit converged.",
        "Not every fit converged. Mohn's rho leaves out failed peels, and is not to be trusted.",
    )
