"""What commands say of random processes, and `crabjax laplace-check`."""

from collections.abc import Iterator
from typing import Annotated

from typer import Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary


def laplace_check(
    model: options.Model,
    replicates: Annotated[int, Option(help="Data sets to simulate.")] = 100,
    parameters: options.Parameters = None,
    corrected: options.Corrected = False,
    device: options.Device = None,
    out: options.Out = None,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Fit a model with random effects, and check the Laplace approximation by simulation."""
    from crabjax.results import fit as fitting
    from crabjax.studies import laplace_check as laplace_checking

    loaded = laplace_checking.require_replicates(crabjax.load(model), replicates, seed)
    fit = fitting.fit(loaded, parameters, corrected=corrected, device=device, out=out)
    result = laplace_checking.laplace_check(fit, replicates, seed=seed, device=device, out=out)
    output.finish(result.summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    yield f"{summary['model']}: {summary['replicates']} data sets. SDs are on the log scale.\n"
    yield from output.records(
        summary["parameters"],
        name="Parameter:",
        bias="bias:+.3g",
        error="simulation error:.2g",
        se="standard error:.3g",
        p_value="p:.3f",
    )
    yield from output.findings(
        summary, "The check is complete.", "This check is not to be trusted."
    )
