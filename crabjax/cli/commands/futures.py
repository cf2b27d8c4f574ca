"""`crabjax project` and `mse`: the years beyond the data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number
from crabjax.errors import InputError

Recruitment = Annotated[str, Option(help="resample, lognormal, mean, ricker or beverton-holt.")]
RecruitmentYears = Annotated[
    str | None, Option(metavar="YEARS", help="Such as 1982:2017. The default is those of B_MSY.")
]
Steepness = Annotated[float | None, Option(help="Of the curve, instead of its estimate.")]
Lag = Annotated[int, Option(help="Years from mating to recruitment, for a curve.")]
LargeSize = Annotated[float, Option(help="The size from which harvest rules count males as large.")]
AverageYears = Annotated[
    str | None, Option(metavar="YEARS", help="Of a rule's averages, instead of its own.")
]
Posterior = Annotated[
    bool, Option("--posterior", help="Sample first, and give each replicate its own draw.")
]
NoFit = Annotated[bool, Option("--no-fit", help="Use the parameter values as they are.")]
Replicates = Annotated[int, Option(help="Futures for each policy.")]
Years = Annotated[int, Option(help="Years in each future.")]


def project(
    run: options.Run,
    f: Annotated[list[str] | None, options.listed("Constant directed Fs; f_msy is one.")] = None,
    f_ofl: Annotated[
        list[str] | None, options.listed("Multiples of the first year's F_OFL.")
    ] = None,
    catch: Annotated[list[str] | None, options.listed("Constant retained catches.")] = None,
    rules: Annotated[list[str] | None, options.listed("State harvest rules, such as 4_1.")] = None,
    years: Years = 20,
    replicates: Replicates = 500,
    recruitment: Recruitment = "resample",
    recruitment_years: RecruitmentYears = None,
    steepness: Steepness = None,
    lag: Lag = 5,
    large_size: LargeSize = 127.0,
    average_years: AverageYears = None,
    generation_time: Annotated[
        float | None, Option(help="In years, for T_max. The default is the model's, with --lag.")
    ] = None,
    posterior: Posterior = False,
    no_fit: NoFit = False,
) -> None:
    """Fit, then project the stock under each policy: by default, 0 to 1.25 times F_OFL."""
    own = options.given(locals(), "posterior", "no_fit")
    from crabjax.futures import projection, start

    policies: Any = {
        k: ",".join(own[k]) if own.get(k) else () for k in ("f", "f_ofl", "catch", "rules")
    }
    # A slip in these should not wait for the fit.
    scenarios = projection.scenarios_of(**policies)
    start.require_design(len(scenarios), replicates, years, run.seed)
    projection.require_generation(generation_time)
    run = _loaded(run, "a projection")
    model: Any = run.model
    start.recruitment_for(model, recruitment, recruitment_years, steepness, lag)
    if rules:
        ruled = projection.rules_in(scenarios)
        projection.Management.of(model, large_size, average_years, rules=ruled)
    result = run.call(crabjax.project, _start(run, no_fit, posterior), **own | policies)
    run.show(result, partial(_describe_projection, run.out))


def mse(
    run: options.Run,
    rules: Annotated[
        list[str] | None, options.listed("Harvest rules, or all of Tanner crab's; 4_1 by default.")
    ] = None,
    replicates: Replicates = 100,
    years: Years = 100,
    estimator: Annotated[str, Option(help="perfect, or refit to refit every year.")] = "perfect",
    operating_model: Annotated[
        str | None, Option(metavar="MODEL", help="The truth, if it is not the assessed model.")
    ] = None,
    operating_parameters: Annotated[
        Path | None, Option(metavar="FILE", help="The true parameter values, used as they are.")
    ] = None,
    recruitment: Recruitment = "resample",
    recruitment_years: RecruitmentYears = None,
    steepness: Steepness = None,
    lag: Lag = 5,
    burn_in: Annotated[
        int | None, Option(help="Years left out of the metrics: a fifth of them, up to 10.")
    ] = None,
    large_size: LargeSize = 127.0,
    average_years: AverageYears = None,
    buffer: options.Buffer = None,
    cap: Annotated[str, Option(help="The limit that stops the fishery: ofl or abc.")] = "ofl",
    implementation_cv: Annotated[
        float, Option(help="The CV of what the fleet takes, about what it is allowed.")
    ] = 0.0,
    posterior: Posterior = False,
    no_fit: NoFit = False,
    workers: Annotated[int | None, Option(help="Local processes; by default one a core.")] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Fit, then try harvest rules in a closed loop: a management strategy evaluation."""
    own = options.given(
        locals(), "rules", "posterior", "no_fit", "operating_model", "operating_parameters"
    )
    from crabjax.futures import mse as strategies

    named, study = (
        strategies.named_rules(",".join(rules or [strategies.ADOPTED])),
        "a strategy evaluation",
    )
    strategies.require_loop(
        named, replicates, years, estimator, burn_in, run.seed, workers, scheduler
    )
    strategies.require_implementation_cv(implementation_cv)
    run, operating = _loaded(run, study), None
    truth = _loaded(replace(run, model=operating_model or run.model), study)
    models: Any = run.model, truth.model
    strategies.start.recruitment_for(models[1], recruitment, recruitment_years, steepness, lag)
    strategies.Management.of(models[0], large_size, average_years, buffer, cap, named)
    if operating_model or operating_parameters:
        strategies.require_alike(models[0], models[1], estimator)
        if operating_parameters and posterior:
            raise InputError("The truth is either --operating-parameters or the --posterior.")
        truth = replace(
            truth, parameters=operating_parameters, out=run.out and run.out / "operating_model"
        )
        operating = _start(truth, operating_parameters is not None, posterior)
    start = _start(run, no_fit, posterior and not operating)
    result = run.call(crabjax.mse, start, named, operating=operating, **own)
    run.show(result, partial(_describe_strategies, run.out))


def _loaded(run: options.Run, study: str) -> options.Run:
    from crabjax.results.study import size_structured

    model: Any = size_structured(crabjax.load(run.model), study)
    return replace(run, model=model)


def _start(run: options.Run, no_fit: bool, posterior: bool) -> Any:
    if no_fit and posterior:
        raise InputError("A posterior needs a fit. Leave out --no-fit or --posterior.")
    start = run.call(crabjax.evaluate if no_fit else crabjax.fit)
    return run.call(crabjax.sample, start) if posterior else start


def _describe_projection(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report.futures.projections import sentences

    first, last = summary["years"][0], summary["years"][-1]
    yield from (f"{summary['model']}\n", *map(output.paragraph, sentences(summary)), "")
    yield from output.records(
        summary["scenarios"],
        name="Scenario:",
        first_f=f"F {first}:.3g",
        first_total_catch=f"catch {first}:.5g",
        mean_retained="mean retained:.5g",
        final_mmb=f"MMB {last}:.5g",
        p_overfished_at_end="P(overfished):.3f",
        years_to_rebuild="years to rebuild:.0f",
    )
    yield from output.records(
        summary["catch_options"],
        basis=f"Catch in {first}:",
        f="F:.3g",
        retained="retained:.5g",
        total_catch="total:.5g",
        mmb="MMB:.5g",
        mmb_over_b_msy="over B_MSY:.3f",
    )
    yield from output.ending(out, "project", summary)


def _describe_strategies(out: Path | None, summary: Summary) -> Iterator[str]:
    from crabjax.report.futures.strategies import sentences

    yield from (f"{summary['model']}\n", *map(output.paragraph, sentences(summary)), "")
    shares = {"aav": "AAV", "p_closure": "closed", "p_catch_over_ofl": ">OFL"}
    shares |= {"p_catch_over_abc": ">ABC", "p_overfished": "overfished", "p_below_bmsy": "<B_MSY"}
    rows = [
        (
            name,
            number(rule["mean_tac"], ".5g"),
            number(rule["standard_errors"]["mean_tac"], ".3g"),
            number(rule["mean_retained"], ".5g"),
            *(number(rule[key], ".3f") for key in shares),
            str(rule["failed_refits"]),
        )
        for name, rule in summary["rules"].items()
    ]
    tac = f"mean TAC ({summary['units']['biomass']})"
    yield from output.table([("Rule", tac, "se", "landed", *shares.values(), "failed"), *rows])
    yield from output.ending(out, "mse", summary)
