"""`crabjax sample`: the posterior and the ABC."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def sample(
    run: options.Run,
    chains: Annotated[int, Option(min=1, help="Chains to run.")] = 4,
    draws: Annotated[
        int | None, Option(min=4, help="Draws from each chain. By default, until they have mixed.")
    ] = None,
    warmup: Annotated[int, Option(min=0, help="Draws to tune each chain with.")] = 200,
    target_accept: Annotated[float, Option(help="Higher means fewer divergences.")] = 0.9,
    search: Annotated[bool, Option(help="Look for other optima first.")] = True,
    p_star: Annotated[float, Option(help="Chance that the maximum ABC exceeds the OFL.")] = 0.49,
    buffer: Annotated[float | None, Option(help="ABC = (1 - buffer) x the median OFL.")] = None,
    sigma_b: Annotated[
        float | None, Option(help="Extra log-scale uncertainty in the OFL, instead of a buffer.")
    ] = None,
) -> None:
    """Fit, then draw the posterior of the OFL with NUTS and set the ABC."""
    own = options.given(locals())
    from crabjax.management.abc import require_policy
    from crabjax.results.posterior import schedule_of

    # A slip in these should not wait for the fit.
    schedule_of(chains, draws, warmup, target_accept, run.seed)
    require_policy(p_star, buffer, sigma_b)
    run.show(run.call(crabjax.sample, run.fit(), **own), _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield (
        f"{summary['model']}: {summary['chains']} chains of {summary['draws']} draws, "
        f"{summary['divergences']} divergent\n"
    )
    forms = {"median": ".5g", "sd": ".4g", "q05": ".5g", "q95": ".5g"}
    forms |= {"ess_bulk": ".0f", "r_hat": ".3f"}
    rows = [
        (label, *(number(summary["reference_points"][name][key], forms[key]) for key in forms))
        for name, label in output.reference_points(summary).items()
    ]
    yield from output.table([("", "median", "sd", "5%", "95%", "bulk ESS", "R-hat"), *rows])

    if len(summary["optima"]) > 1:
        columns = {"objective": "objective:.4f", "ofl": "OFL:.5g", "share": "share of draws:.1%"}
        yield from output.records(summary["optima"], optimum="Optimum:d", **columns)

    unit, basis = summary["units"]["biomass"], "no buffer was given"
    if summary["buffer"] is not None:
        basis = f"buffer {100 * summary['buffer']:g}%"
    elif summary["sigma_b"] is not None:
        basis = f"sigma_b {summary['sigma_b']:g}"
    yield (
        f"Maximum ABC: {number(summary['max_abc'], '.5g')} {unit} (P* {summary['p_star']:g}, "
        f"Monte Carlo error {number(summary['max_abc_error'], '.2g')})"
    )
    yield f"Recommended ABC: {number(summary['abc'], '.5g')} {unit} ({basis})\n"
    yield from output.faults(summary, summary["fitted_ofl"])
    yield from output.findings(
        summary, "The draws passed every check.", "These draws should not be used for advice."
    )
