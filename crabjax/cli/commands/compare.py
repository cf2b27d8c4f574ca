"""`crabjax compare`: results side by side."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary, number


def compare(
    results: Annotated[
        list[Path], Argument(metavar="DIR...", help="Result folders; the first is the baseline.")
    ],
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Set several fits side by side: components, parameter counts and management quantities."""
    output.finish(crabjax.compare(results, out=out).summary(), as_json, _describe)


def _describe(summary: Summary) -> Iterator[str]:
    labels = list(summary["results"])
    for table, name, value, form in (
        ("components", "component", "value", ".3f"),
        ("quantities", "quantity", "estimate", ".8g"),
    ):
        cells = {(row[name], row["result"]): row[value] for row in summary[table]}
        names = dict.fromkeys(k for (k, _), cell in cells.items() if cell or table == "quantities")
        rows = [(key, *(number(cells.get((key, one)), form) for one in labels)) for key in names]
        yield from output.table([(name.capitalize(), *labels), *rows])
    yield "Objectives are comparable only between fits to the same data with the same weights."
    yield from output.findings(summary, "Every result passed its checks.", "Not all can be used.")
