"""`crabjax hindcast`, `sensitivity` and `missing-survey`: refits with data left out."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number

_VERDICTS = ("Every fit converged.", "Not every fit converged. Use only those that did.")


def hindcast(
    run: options.Run,
    years: Annotated[int, Option(min=1, help="How many of the last indices to predict.")] = 5,
    scheduler: options.Scheduler = None,
) -> None:
    """Predict the last indices from fits that have not seen them, and give the skill (MASE)."""
    run.show(run.call(crabjax.hindcast, run.fit(), years, scheduler=scheduler), _describe_hindcast)


def _describe_hindcast(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: a MASE under 1 beats repeating the last observed value\n"
    yield from output.records(
        summary["skill"],
        series="Index:",
        n="predictions:d",
        error="mean log error:.3f",
        naive_error="of the last value:.3f",
        mase="MASE:.2f",
    )
    yield from output.findings(summary, *_VERDICTS)


def sensitivity(
    run: options.Run,
    source: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A fleet, a series or FLEET/KIND. It can be repeated."),
    ] = None,
    weight: Annotated[float, Option(min=0, help="Multiplies its weight; 0 drops it.")] = 0.0,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit, then refit with one source of data at a time dropped or down-weighted."""
    result = run.call(
        crabjax.sensitivity, run.fit(), source or None, weight=weight, scheduler=scheduler
    )
    run.show(result, _describe_sensitivity)


def _describe_sensitivity(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: with all the data, the OFL is {number(summary['ofl'])}\n"
    yield from output.records(
        summary["runs"],
        source=f"Weight times {summary['weight']:g}:",
        converged="converged:",
        ofl=f"{output.ofl_label(summary)}:.6g",
        ofl_change="change:+.1%",
        b_msy_change="in B_MSY:+.1%",
        projected_mmb_change="in MMB:+.1%",
    )
    yield from output.findings(summary, *_VERDICTS)


def missing_survey(
    run: options.Run,
    peels: Annotated[int, Option(min=0, help="Do the same for so many peels.")] = 3,
    survey: Annotated[
        str | None,
        Option(metavar="FLEET", help="The survey to miss. The default has the most years."),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit with and without the last survey, and with low and high stand-ins for it."""
    result = run.call(crabjax.missing_survey, run.fit(), peels, survey=survey, scheduler=scheduler)
    run.show(result, _describe_missing_survey)


def _describe_missing_survey(summary: Summary) -> Iterator[str]:
    change = number(summary["mean_ofl_change"], "+.1%")
    missed = f"without the last survey by {summary['survey']}"
    yield f"{summary['model']}: {missed}, the OFL changes by {change} on average\n"
    yield from output.records(
        summary["runs"],
        peel="Peel:d",
        survey_year="year:d",
        survey="survey:",
        converged="converged:",
        ofl=f"{output.ofl_label(summary)}:.6g",
        ofl_cv="CV:.3f",
        ofl_change="change:+.1%",
        projected_mmb_change="in MMB:+.1%",
    )
    kept, missing = (number(summary["mohns_rho"][key], "+.3f") for key in ("kept", "missing"))
    yield f"Mohn's rho of MMB: {kept} with each peel's last survey, {missing} without\n"
    yield from output.findings(summary, *_VERDICTS)
