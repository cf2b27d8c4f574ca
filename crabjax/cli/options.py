"""The options that several commands share."""

import functools
import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import crabjax
from crabjax.cli.output import Summary, finish

Model = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="A built-in name, a model's main file, folder or zip, or a result folder.",
    ),
]
Parameters = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Values, or a result folder, to use instead of the initial values."
    ),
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

Buffer = Annotated[float | None, Option(help="ABC = (1 - buffer) x OFL.")]
Search = Annotated[
    bool, Option("--search", help="Search for better optima, in the fit and each refit.")
]
Laplace = Annotated[
    str | None, Option(metavar="FORM", help="Derivatives for random effects: differences or exact.")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="PATH=VALUE", help="Change a setting for this run. Repeatable."),
]
_READING = {
    "settings": Set,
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


@dataclass(frozen=True)
class Run:
    """The options of every command that evaluates or fits a model, and what it does with them."""

    model: Model
    parameters: Parameters = None
    corrected: Corrected = False
    device: Device = None
    out: Out = None
    seed: Seed = 0
    as_json: Json = False

    def call(self, function: Callable[..., Any], *args: Any, **own: Any) -> Any:
        """One of the package's functions, with those of these options that it takes."""
        takes = inspect.signature(function).parameters
        return function(*args, **{k: v for k, v in vars(self).items() if k in takes}, **own)

    def fit(self, **own: Any) -> Any:
        return self.call(crabjax.fit, **own)

    def show(self, result: Any, describe: Callable[[Summary], Iterable[str]]) -> None:
        finish(result.summary(), self.as_json, describe)


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """An argument `run` stands for the fields of `Run`. A MODEL gains options for reading it."""
    own = dict(inspect.signature(command).parameters)
    shared = dict(inspect.signature(Run).parameters) if own.pop("run", None) else {}
    if getattr((shared or own).get("model"), "annotation", None) != Model:
        return command
    # An author's results are those of the model as its files have it.
    reading = {k: v for k, v in _READING.items() if k != "random" or command.__name__ != "verify"}

    @functools.wraps(command)
    def run(**given: Any) -> None:
        if how := {name: value for name in reading if (value := given.pop(name))}:
            how["settings"] = settings_in(how.get("settings"))
            given["model"] = crabjax.load(given["model"], **how)
        command(*[Run(**{name: given.pop(name) for name in shared})] if shared else (), **given)

    kind = inspect.Parameter.KEYWORD_ONLY
    every = [p.replace(kind=kind) for p in (own | shared).values()]
    every += [inspect.Parameter(k, kind, default=None, annotation=v) for k, v in reading.items()]
    run.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in every}
    return run


def listed(text: str) -> Any:
    return Option(metavar="A,B", help=text)


def given(values: dict[str, Any], *leaving_out: str) -> dict[str, Any]:
    """A command's `locals()`, for the Python function whose arguments have the same names."""
    return {k: v for k, v in values.items() if k not in ("run", *leaving_out) and v is not None}


def settings_in(texts: list[str] | None) -> dict[str, Any]:
    from crabjax.formats.variations import assignments

    return assignments(texts or ())
