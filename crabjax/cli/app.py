"""The list of commands."""

from typing import Annotated

import typer

from crabjax.cli.assess import assess
from crabjax.cli.authoring import check, convert, init, models, simulate
from crabjax.cli.compare import compare
from crabjax.cli.evaluate import evaluate
from crabjax.cli.fit import fit
from crabjax.cli.futures import mse, project
from crabjax.cli.goodness import residuals, reweight
from crabjax.cli.jitter import jitter
from crabjax.cli.output import plain_errors
from crabjax.cli.prepare import prepare
from crabjax.cli.profile import profile
from crabjax.cli.random import laplace_check
from crabjax.cli.reading import with_reading_options
from crabjax.cli.retro import retro
from crabjax.cli.sample import sample
from crabjax.cli.sensitivities import hindcast, missing_survey, sensitivity
from crabjax.cli.smooth import smooth
from crabjax.cli.verify import verify
from crabjax.version import __version__

COMMANDS = (
    assess,
    verify,
    evaluate,
    fit,
    sample,
    retro,
    jitter,
    profile,
    residuals,
    reweight,
    hindcast,
    sensitivity,
    missing_survey,
    laplace_check,
    compare,
    project,
    mse,
    smooth,
    prepare,
    models,
    init,
    convert,
    check,
    simulate,
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in COMMANDS:
    app.command()(plain_errors(with_reading_options(command)))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"crabjax {__version__}")
        raise typer.Exit


@app.callback()
def crabjax(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    """Crab stock assessment: fit, posterior, catch limit and diagnostics.

    The exit status is 0, 1 for a result that is not to be trusted, 2 for bad input, or 3 for a
    fault of the machine or of crabjax.
    """
