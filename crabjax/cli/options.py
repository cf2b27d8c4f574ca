"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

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
