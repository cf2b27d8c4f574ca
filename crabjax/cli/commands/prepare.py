"""`crabjax prepare`: a model's tables from raw data."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output


def prepare(
    recipe: Annotated[
        Path,
        Argument(
            metavar="RECIPE",
            help="A prepare.toml that names the raw tables and the series to make, or its folder.",
        ),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder.")],
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Make a model's tables from hauls, observers' pots and measurements."""
    summary = crabjax.prepare(recipe, out=out, seed=seed).summary()
    rows = [
        (f"{name}.csv", str(table["rows"]), _span(table["years"]), str(len(table["series"]) or "-"))
        for name, table in summary["tables"].items()
    ]
    lines = output.table([(f"Written to {out}", "rows", "years", "series"), *rows])
    units = "The model's tables are in {biomass} and {numbers}; the others in t and crab."
    print(json.dumps(summary) if as_json else "\n".join([*lines, units.format(**summary["units"])]))


def _span(years: list[int]) -> str:
    return f"{years[0]}-{years[-1]}" if years else "-"
