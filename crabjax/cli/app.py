"""The list of commands."""

from typing import Annotated

import typer

from crabjax.cli.commands.assess import assess
from crabjax.cli.commands.authoring import check, convert, init, models, prepare, simulate
from crabjax.cli.commands.chapter import chapter
from crabjax.cli.commands.compare import bridge, compare, verify
from crabjax.cli.commands.fit import evaluate, fit
from crabjax.cli.commands.futures import mse, project
from crabjax.cli.commands.index import index
from crabjax.cli.commands.sample import sample
from crabjax.cli.commands.smooth import smooth
from crabjax.cli.commands.specifications import combine, fallback, per_recruit
from crabjax.cli.options import with_shared_options
from crabjax.cli.output import plain_errors
from crabjax.cli.studies.jitter import jitter
from crabjax.cli.studies.laplace_check import laplace_check
from crabjax.cli.studies.profile import profile
from crabjax.cli.studies.residuals import residuals, reweight
from crabjax.cli.studies.retro import retro
from crabjax.cli.studies.sensitivity import hindcast, missing_survey, sensitivity
from crabjax.version import __version__

COMMANDS = (
    *(assess, chapter, verify, evaluate, fit, sample),
    *(retro, jitter, profile, residuals, reweight, hindcast, sensitivity, missing_survey),
    *(laplace_check, compare, bridge, project, mse),
    *(fallback, per_recruit, combine, smooth, index, prepare),
    *(models, init, convert, check, simulate),
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in COMMANDS:
    app.command()(plain_errors(with_shared_options(command)))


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
