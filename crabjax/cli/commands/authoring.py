"""`crabjax models`, `init`, `prepare`, `convert`, `check` and `simulate`: the files of a model."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import crabjax
from crabjax.cli import options, output
from crabjax.cli.output import Summary

NewFolder = Annotated[Path, Argument(metavar="DIR", help="A new or empty folder.")]


def models(as_json: options.Json = False) -> None:
    """List the built-in models."""
    rows = crabjax.models().to_dict("records")
    lines = (output.paragraph("{name} ({kind}): {source}".format_map(row)) for row in rows)  # type: ignore[arg-type]
    print(json.dumps({"models": rows}) if as_json else "\n".join(lines))


def init(
    name: Annotated[str, Argument(help="A built-in model; see `crabjax models`.")],
    folder: NewFolder,
    as_json: options.Json = False,
) -> None:
    """Start a model of your own from a copy of a built-in one."""
    _wrote(crabjax.init(name, folder), as_json)


def convert(
    model: options.Model,
    folder: NewFolder,
    parameters: options.Parameters = None,
    corrected: options.Corrected = False,
    as_json: options.Json = False,
) -> None:
    """Write a TCSAM02 or GMACS model as a model.toml with tables."""
    _wrote(crabjax.convert(model, folder, parameters, corrected=corrected), as_json)


def simulate(
    model: options.Model,
    out: Annotated[Path, Option(metavar="DIR", help="A new or empty folder.")],
    parameters: options.Parameters = None,
    seed: options.Seed = 0,
    corrected: options.Corrected = False,
    as_json: options.Json = False,
) -> None:
    """Write a copy of a model with new data, drawn about its predictions."""
    crabjax.simulate(model, parameters, seed=seed, corrected=corrected, out=out)
    _wrote(out / "model.toml", as_json)


def check(model: options.Model, as_json: options.Json = False) -> None:
    """Summarise a model's data and report its problems, without compiling anything."""
    output.finish(crabjax.check(model), as_json, _describe)


def _wrote(file: Path, as_json: bool) -> None:
    print(json.dumps({"model": str(file)}) if as_json else f"Wrote {file} and its tables.")


def _describe(summary: Summary) -> Iterator[str]:
    from crabjax.model.ranges import as_ranges

    years = f"{summary['first_year']} to {summary['last_year']}"
    count = summary["n_parameters"]
    yield f"{summary['model']}: Tier {summary['tier']}, {years}, {count} parameters"
    if origin := summary["origin"]:
        others = [version for version in origin["possible"] if version != origin["version"]]
        also = f" The layout also fits {', '.join(others)}." * bool(others)
        yield output.paragraph(origin["sentence"] + also)
    labels = [f"{row['table']}: {row['series']}" for row in summary["data"]]
    width = max(map(len, labels), default=0)
    for fleet in dict.fromkeys(row["fleet"] for row in summary["data"]):
        yield f"\n{fleet or 'The stock'}"
        for label, row in zip(labels, summary["data"], strict=True):
            if row["fleet"] == fleet:
                unfitted = "" if row["fitted"] else " (weight 0)"
                yield f"  {label.ljust(width)}  {as_ranges(row['years'])}{unfitted}"
    yield ""
    yield from (output.paragraph(f"Warning: {remark}") for remark in summary["remarks"])
    if summary["faults"]:
        yield output.paragraph(f"Faults kept from its program: {', '.join(summary['faults'])}.")
    if not summary["trusted"]:
        yield "Some of this input is impossible, so no result from it will be trusted."
    else:
        yield (
            "The model can be run. Read its warnings first."
            if summary["remarks"]
            else "No problems were found."
        )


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
