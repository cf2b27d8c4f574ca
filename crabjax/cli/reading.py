"""The options that say how a MODEL is read, which every command that takes one has."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from crabjax.cli import options

_OPTIONS = {
    "program_version": Annotated[
        str | None,
        Option(metavar="V", help="Read the files as this version of GMACS or TCSAM02."),
    ],
    "biomass_unit": Annotated[
        str | None,
        Option(metavar="UNIT", help="The unit that biomass is in, such as t or '1000 t'."),
    ],
    "numbers_unit": Annotated[
        str | None, Option(metavar="UNIT", help="The unit that numbers are in, such as thousands.")
    ],
    "random": Annotated[
        list[str] | None,
        Option(
            metavar="PROCESS",
            help="Make a process random, such as recruitment or natural_mortality=ar1. Repeatable.",
        ),
    ],
}


def with_reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """If any of them is given, the command receives its model loaded."""
    signature = inspect.signature(command)
    if getattr(signature.parameters.get("model"), "annotation", None) != options.Model:
        return command
    # An author's results are those of the model as its files have it.
    own = {k: v for k, v in _OPTIONS.items() if k != "random" or command.__name__ != "verify"}

    @functools.wraps(command)
    def run(model: Any, **settings: Any) -> None:
        if given := {name: value for name in own if (value := settings.pop(name, None))}:
            from crabjax.api.models import load

            model = load(model, **given)
        command(model, **settings)

    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in own.items()
    ]
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    run.__annotations__ = {**command.__annotations__, **own}
    return run
