"""Arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Model = Annotated[
    str,
    Argument(metavar="MODEL", help="A built-in name, or a model's main file, folder or zip."),
]
Parameters = Annotated[
    Path | None,
    Option(metavar="FILE", help="Parameter values to use instead of the model's initial values."),
]
Corrected = Annotated[
    bool, Option("--corrected", help="Remove the faults kept from the model's original program.")
]
Device = Annotated[str | None, Option(help="cpu or cuda. The default is a GPU if JAX finds one.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Write results here. A run that was stopped resumes.")
]
Seed = Annotated[int, Option(min=0, help="Seed for random numbers, in commands that draw any.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of the summary.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Send the refits to this Dask scheduler.")
]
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
    if getattr(signature.parameters.get("model"), "annotation", None) != Model:
        return command
    # An author's results are those of the model as its files have it.
    own = {k: v for k, v in _OPTIONS.items() if k != "random" or command.__name__ != "verify"}

    @functools.wraps(command)
    def run(model: Any, **settings: Any) -> None:
        if given := {name: value for name in own if (value := settings.pop(name, None))}:
            from crabjax.results.loading import load

            model = load(model, **given)
        command(model, **settings)

    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in own.items()
    ]
    run.__signature__ = signature.replace(parameters=[*signature.parameters.values(), *added])  # type: ignore[attr-defined]
    run.__annotations__ = {**command.__annotations__, **own}
    return run
